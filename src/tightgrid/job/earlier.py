"""What earlier runs have left at the destination: results that need not be made again, or something in the way."""

from tightgrid.errors import TightgridError
from tightgrid.job.finished import EarlierResult, check_whole, earlier_result
from tightgrid.job.identity import Identity
from tightgrid.job.request import Request
from tightgrid.job.summary import Summary
from tightgrid.progress import log


def result_in_the_way(request: Request) -> EarlierResult | None:
    """This reads nothing of the source. A folder that the run adds to is not in its way."""
    if not request.destination.adds:
        return earlier_result(request.destination)
    request.destination.check_usable()
    return None


def finished_outputs(request: Request, earlier: EarlierResult | None, identity: Identity) -> dict[str, Summary]:
    """The outputs that are there already. A result of anything else is refused."""
    destination = request.destination
    if request.collection is not None:
        request.collection.check_takes(identity, request.format.name, destination)
        return request.collection.kept(identity, destination)
    if earlier is None:
        return {}
    if earlier.job != identity.of_result:
        raise TightgridError(
            f"{destination.name} already holds something else: the result of another command, or of this "
            "one before its source, text or code changed. Nothing is overwritten. Choose another -o, or remove it."
        )
    check_whole(earlier.digests, destination)
    log.info("%s already holds the result of this very command.", destination.name)
    return dict(zip(request.recipes, earlier.summaries, strict=True))
