"""Write a row of box-shaped cells, and vectors on them, as VTK and OpenFOAM do."""

import pyvista


def write_plane(folder, edges, times, vectors):
    return write_pvd(folder, edges, times, vectors, depth=[0.0])


def write_pvd(folder, edges, times, vectors, depth=(0.0, 1.0)):
    mesh, entries = pyvista.RectilinearGrid(edges, [0.0, 1], list(depth)), []
    for time, values in zip(times, vectors, strict=True):
        mesh.cell_data["U"] = values
        mesh.save(folder / f"{time}.vtr")
        entries.append(f'<DataSet timestep="{time}" part="0" file="{time}.vtr"/>')
    listing = f"<Collection>{''.join(entries)}</Collection>"
    (folder / "flow.pvd").write_text(f'<VTKFile type="Collection">{listing}</VTKFile>')
    return folder / "flow.pvd"


def write_foam(folder, edges, times, vectors):
    def write(name, kind, body):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        header = (
            f"version 2.0; format ascii; class {kind}; object {name.split('/')[-1]};"
        )
        (folder / name).write_text(f"FoamFile {{ {header} }}\n{body}\n")

    def listed(items):
        texts = [
            listed(item) if hasattr(item, "__len__") else str(item) for item in items
        ]
        return f"({' '.join(texts)})"

    n_cells = len(edges) - 1
    points = [(x, y, z) for x in edges for y, z in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    walls = [list(range(4 * k, 4 * k + 4)) for k in range(n_cells + 1)]
    faces = [(walls[k + 1], k) for k in range(n_cells)] + [(walls[0][::-1], 0)]
    for cell in range(n_cells):
        left, right = walls[cell : cell + 2]
        faces += [
            ([left[k - 1], left[k], right[k], right[k - 1]], cell) for k in range(4)
        ]
    mesh, corners = "constant/polyMesh", " ".join(f"4{listed(f)}" for f, _ in faces)
    write(f"{mesh}/points", "vectorField", f"{len(points)}{listed(points)}")
    write(f"{mesh}/faces", "faceList", f"{len(faces)}({corners})")
    write(f"{mesh}/owner", "labelList", f"{len(faces)}{listed([c for _, c in faces])}")
    write(f"{mesh}/neighbour", "labelList", f"{n_cells - 1}{listed(range(1, n_cells))}")
    patch = f"type wall; nFaces {len(faces) - n_cells + 1}; startFace {n_cells - 1};"
    write(f"{mesh}/boundary", "polyBoundaryMesh", f"1(walls {{ {patch} }})")
    for time, values in zip(times, vectors, strict=True):
        inside = f"internalField nonuniform List<vector> {n_cells}{listed(values)};"
        outside = "boundaryField { walls { type zeroGradient; } }"
        write(
            f"{time:g}/U",
            "volVectorField",
            f"dimensions [0 1 -1 0 0 0 0]; {inside} {outside}",
        )
    (folder / "case.foam").touch()
    return folder / "case.foam"
