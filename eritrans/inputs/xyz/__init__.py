"""XYZ files in the dialects that people have."""

from eritrans.inputs.xyz.reader import Geometry, read_xyz
from eritrans.inputs.xyz.state import choose_state, unpaired_from_options

__all__ = ["Geometry", "choose_state", "read_xyz", "unpaired_from_options"]
