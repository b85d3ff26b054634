"""PySCF's run-time classes: a mean field wrapped in layers, such as a solvent or Newton solver."""

from typing import Any

from pyscf import gto, lib


def _is_layered(cls: type) -> bool:
    # lib.make_class marks what it makes. Such a class has no methods of its own.
    return len(cls.__bases__) == 2 and "__name_mixin__" in vars(cls)


def layers_of(cls: type) -> tuple[type, list[type]]:
    """The mean-field class at the centre, and the layers around it from the inside out."""
    layers: list[type] = []
    while _is_layered(cls):
        layer, cls = cls.__bases__
        layers.insert(0, layer)
    return cls, layers


def assemble(centre: type, layers: list[type]) -> Any:
    """An empty object of the class that ``layers_of`` describes."""
    cls: Any = centre
    for layer in layers:
        cls = lib.make_class((layer, cls))
    return cls.__new__(cls)


def own_parts(owner: Any, copies: dict[int, Any]) -> None:
    """Replace the grids, solvent and other helpers by copies, since a run or a scan alters them.

    Args:
        copies: Those made so far, by the original's id, so that what was shared stays shared.
    """
    for name, part in vars(owner).items():
        if type(part) is dict:
            vars(owner)[name] = dict(part)
        elif isinstance(part, lib.StreamObject) and not isinstance(part, gto.MoleBase):
            if id(part) not in copies:
                copies[id(part)] = lib.view(part, type(part))
                own_parts(copies[id(part)], copies)
            vars(owner)[name] = copies[id(part)]
