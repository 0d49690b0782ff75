"""The released place of `CellList`. Programs that follow the released manual import it here."""

from skcat._families.parts.user_matrices import CellList

__all__ = ["CellList"]
