"""Shapes and mesh files, each turned into a DOLFINx mesh with named regions and boundaries."""

from subdiffx.meshes.domain import Domain
from subdiffx.meshes.readers.files import read_mesh
from subdiffx.meshes.shapes.boxes import box, interval, rectangle
from subdiffx.meshes.shapes.rounds import annulus, ball, disk, ellipse

__all__ = ["Domain", "annulus", "ball", "box", "disk", "ellipse", "interval", "read_mesh", "rectangle"]
