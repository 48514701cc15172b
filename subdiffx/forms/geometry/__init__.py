"""Where things are on a mesh: the map of its cells, points in them, regions and periodic sides."""

from subdiffx.forms.geometry.cell_map import CellMap
from subdiffx.forms.geometry.points import INSIDE, bounding_box, place, point_matrix

__all__ = ["INSIDE", "CellMap", "bounding_box", "place", "point_matrix"]
