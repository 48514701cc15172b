"""For pvpython: print as JSON what each of ParaView's XDMF readers sees in a file."""

import json
import sys

from paraview import servermanager, simple


def first_grid(source):
    data = servermanager.Fetch(source)
    while data.IsA("vtkMultiBlockDataSet"):
        data = data.GetBlock(0)
    return data


def frame(reader, t):
    reader.UpdatePipeline(t)
    grid = first_grid(reader)
    nodes, u = range(grid.GetNumberOfPoints()), grid.GetPointData().GetArray("u")
    area = sum(grid.GetCell(k).ComputeArea() for k in range(grid.GetNumberOfCells()))
    flow, regions = grid.GetPointData().GetArray("velocity"), grid.GetCellData().GetArray("region")
    return {
        "velocity": flow and [flow.GetTuple(k) for k in nodes],
        "regions": regions and [regions.GetValue(k) for k in range(grid.GetNumberOfCells())],
        "t": t,
        "points": [grid.GetPoint(k) for k in nodes],
        "u": [u.GetValue(k) for k in nodes],
        "area": area,
    }


seen = {}
for name, key in (("XDMFReader", "FileNames"), ("Xdmf3ReaderS", "FileName"), ("Xdmf3ReaderT", "FileName")):
    reader = getattr(simple, name)(**{key: [sys.argv[1]]})
    reader.UpdatePipelineInformation()
    seen[name] = [frame(reader, t) for t in reader.TimestepValues]
print(json.dumps(seen))
