"""A scale for each column, so that the columns suit the grid that their row or group must share."""

from torch import Tensor

INPUT_POWER, WEIGHT_POWER = 0.0, 0.5
REACH = 8.0  # more than this either way could overflow a server's 16-bit activations


def column_scales(weight: Tensor, input_energy: Tensor) -> Tensor:
    """t [in]: quantize weight·t, and divide the input by t. Small columns grow, and so do those with large inputs."""
    squares = weight.square()
    size = (squares / squares.mean(1, keepdim=True).clamp(min=1e-30)).mean(0)
    logs = INPUT_POWER * _log_ratio(input_energy) - WEIGHT_POWER * _log_ratio(size)
    return (logs - logs.mean()).exp().clamp(1 / REACH, REACH)


def _log_ratio(values: Tensor) -> Tensor:
    return (values / values.median().clamp(min=1e-30) + 0.01).log()
