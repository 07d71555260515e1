"""Places a program's layers in as few rows of the workspace as they can share."""

import numpy as np

from .program import Kind, Layer, Program

_IN_PLACE = (Kind.MAP, Kind.COMBINE, Kind.NORM, Kind.SOFTMAX, Kind.GROUP_NORM)


def _can_overwrite(layer: Layer, earlier: Layer) -> bool:
    """Whether each row of `layer` reads no row of `earlier` but the one in its own place."""
    if layer.kind not in _IN_PLACE or (layer.outputs, layer.cells) != (earlier.outputs, earlier.cells):
        return False
    places = layer.source.rows - earlier.target
    inside = (places >= 0) & (places < earlier.size())
    in_step = (layer.source.steps == layer.outputs) | (layer.cells == 1)
    return bool(((places == np.arange(len(places)) % layer.outputs) & in_step)[inside].all())


def placed(layers: list[Layer], dim: int) -> Program:
    """Leave out the layers that nothing reads, and put each of the rest in the first rows that are free."""
    targets = np.array([layer.target for layer in layers])
    # The input's rows belong to layer -1, which stays where it is.
    owners = [np.searchsorted(targets, layer.source.rows, "right") - 1 for layer in layers]
    last_read, read = {len(layers) - 1: len(layers)}, {}
    for number in reversed(range(len(layers))):
        if number in last_read:
            read[number] = np.unique(owners[number][layers[number].source.live()]).tolist()
            for owner in read[number]:
                last_read.setdefault(owner, number)
    moves, needed, kept = np.zeros(len(layers) + 1, dtype=np.int64), 2 * dim, []
    held: list[tuple[int, int, int]] = []  # first row, end, and the last layer to read them
    for number in sorted(read):
        layer, held, first = layers[number], sorted(block for block in held if block[2] >= number), 2 * dim
        for start, end, _ in held:
            if first + layer.size() <= start:
                break
            first = end
        for owner in read[number]:
            if owner >= 0 and last_read[owner] == number and _can_overwrite(layer, layers[owner]):
                first = int(targets[owner] + moves[owner])
        first = dim if number == len(layers) - 1 else first
        held.append((first, first + layer.size(), last_read[number]))
        needed, moves[number] = max(needed, first + layer.size()), first - layer.target
        source, live = layer.source, layer.source.live()
        source = source._replace(rows=(source.rows + moves[owners[number]]) * live, steps=source.steps * live)
        kept.append(layer._replace(source=source, target=first))
    return Program(kept, needed, needed + max(layer.scratch for layer in kept))
