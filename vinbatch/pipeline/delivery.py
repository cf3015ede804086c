"""Whether an item is finished, and whose its output is."""

from vinbatch.job.errors import RefusedError
from vinbatch.job.plan import Delivery
from vinbatch.job.workdir import load
from vinbatch.media.sources import exists, fingerprint
from vinbatch.pipeline.order import Order
from vinbatch.pipeline.versions import algorithms_of_release_1_0, current_algorithms


def standing_delivery(order: Order) -> Delivery | None:
    """Return the last delivery if the output is still just as it was delivered."""
    delivery = load(order.folder.delivery, Delivery)
    return delivery if delivery and delivery.output == fingerprint(order.output) else None


def finished(order: Order) -> Delivery | None:
    """Return the delivery if it was seen through and nothing has changed since."""
    delivery, saved_masks = standing_delivery(order), order.item.save_masks
    if delivery is None or order.folder.claim.exists() or (saved_masks and not saved_masks.is_dir()):
        return None
    return delivery if delivery.request == order.request_key() else None


def check_may_write(order: Order) -> None:
    """Refuse to replace an output that this work directory did not write."""
    if order.item.overwrite or not exists(order.output):
        return
    if not (order.folder.claim.exists() or standing_delivery(order)):
        raise RefusedError(f"{order.output}: already exists; choose another output or add --overwrite")


def used_older_algorithms(order: Order, delivery: Delivery) -> bool:
    """Return whether any of an output's frames were repaired by other algorithms than this release's."""
    labels = delivery.algorithms or [algorithms_of_release_1_0(order.item).label]
    return set(labels) != {current_algorithms(order.item).label}
