"""The time left is the whole run's, and a step that compiles kernels does not mislead it."""

import tiny

from tightgrid.time_left import Schedule


def test_it_is_within_a_factor_of_two_at_every_step_although_the_costs_are_rough():
    phases = {"text": [1.5] + [0.2] * 126, "backwards": [6] * 8, "pricing": [20] + [1.3] * 29, "blocks": [1.6] * 30}
    schedule = Schedule([("text", 2.0), ("backwards", 5.5), ("pricing", 3.0), ("skipped", 0.1), ("blocks", 5.0)])
    left, ratios = sum(map(sum, phases.values())), []
    for phase, steps in phases.items():
        schedule.begin(phase)
        for done, step in enumerate(steps, 1):
            left -= step
            if (shown := schedule.seconds_left(steps[:done], len(steps))) is not None and left > 1:
                ratios.append(shown / left)
    assert len(ratios) == 193 and 0.5 < min(ratios) <= max(ratios) < 2


def test_a_task_outside_a_run_stands_alone():
    assert Schedule().seconds_left([30, 2, 2], 10) == 14


def test_a_run_takes_its_phases_in_the_order_that_it_planned(tmp_path, llama, monkeypatch):
    begun, begin = [], Schedule.begin

    def noting(schedule, phase):
        begun.append((phase, schedule.phases[0][0]))
        begin(schedule, phase)

    monkeypatch.setattr(Schedule, "begin", noting)
    options = {"preset": "best", "distill": 1, "teacher_samples": 1, "format": "native"}
    tiny.quantize(llama, tmp_path / "out", size=["130kB", "150kB"], **options)
    assert len(begun) == 19 and all(phase == planned for phase, planned in begun)
