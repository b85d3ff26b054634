"""Fewer vectors for an export: within a tolerance if one is given, and else without loss."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from eritrans.errors import CalculationError, InputError
from eritrans.exports.model import Model
from eritrans.exports.panels import vector_bytes
from eritrans.factor import workspace
from eritrans.factor.compress import compress
from eritrans.runtime.blocks import BlockStore
from eritrans.runtime.frontend import option
from eritrans.runtime.outputs import check_disk


def independent_pairs(model: Model) -> int:
    """The order of the matrix (pq|rs), which no number of vectors needs to pass."""
    return sum(each.width for each in model.vectors)


def work_space(model: Model) -> int:
    return workspace.compression(model.rank, independent_pairs(model), model.context.threads)


@contextmanager
def compressed(model: Model, tol: float, folder: Path) -> Iterator[Model]:
    """The model with fewer vectors. What does not fit in memory goes to ``folder`` meanwhile."""
    context, pairs = model.context, independent_pairs(model)
    # The Gram matrix's route has the vectors twice, while it cuts them across.
    held = 8 * pairs**2 if pairs < model.rank else 2 * vector_bytes(model.vectors)
    scratch = held - context.check_memory(work_space(model), "this export")
    if scratch > 0:
        advice = f"That is scratch for the compression: raise {option('max_memory')} to save it."
        check_disk(folder, scratch, advice)
    context.store = BlockStore(folder)
    try:
        vectors = compress(model.vectors, tol)
        if not vectors[0].rank:
            raise InputError(
                f"{option('compress', tol)} leaves no vectors, and so no electron repulsion. "
                "Choose a smaller number."
            )
        yield replace(model, vectors=vectors, compressed_by=tol)
    except CalculationError as error:
        # An export has no scratch option: its scratch files follow its output.
        raise CalculationError(str(error).replace(option("scratch"), option("output"))) from None
    finally:
        context.store.discard()
