"""Abaqus input files, flat or as an assembly. meshio keeps only one part, and does not place it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_nonlocal.meshes.reading.abaqus_syntax import KeywordBlock, blocks, element_shape
from dolfinx_nonlocal.meshes.reading.contents import (
    MeshFile,
    highest_dim,
    refuse_other_cells,
    rows_of,
)
from dolfinx_nonlocal.meshes.reading.text import number

# Keywords that make or move nodes and elements by a rule. To skip one would change the mesh.
_RULES = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")


@dataclass
class _Instance:
    """A placed copy of a part, or all that stands outside parts. Each has labels of its own.

    Attributes:
        name: Its name, or "" outside parts.
        part: The name of its part.
        blocks: Those of the part, then its own.
        placement: The *INSTANCE block, whose data lines move it.
        labels: The label of each of its cells.
        cells: Their indices in the whole mesh.
    """

    name: str
    part: str
    blocks: list[KeywordBlock]
    placement: KeywordBlock = field(default_factory=lambda: KeywordBlock("INSTANCE", {}))
    labels: np.ndarray = field(default_factory=lambda: np.zeros(0))
    cells: np.ndarray = field(default_factory=lambda: np.zeros(0, int))


def load_abaqus(path: Path) -> MeshFile:
    """Read all instances. They, their parts and the element sets become named groups."""
    instances, unused = _instances(blocks(path))
    kinds = {x.option("TYPE") for y in instances for x in y.blocks if x.keyword == "ELEMENT"}
    dim = highest_dim(element_shape(kind)[0] for kind in kinds)
    refuse_other_cells([kind for kind in kinds if element_shape(kind) == (dim, False)])

    points, cells, owners = np.zeros((0, 3)), np.zeros((0, dim + 1), int), np.zeros(0, int)
    for k, instance in enumerate(instances):
        labels, x = _nodes(instance.blocks)
        table = np.concatenate([_elements(block, dim) for block in instance.blocks])
        instance.labels, instance.cells = table[:, 0], len(cells) + np.arange(len(table))
        cells = np.r_[cells, len(points) + rows_of(table[:, 1:], labels)]
        points, owners = np.r_[points, _placed(x, instance.placement)], np.r_[owners, [k] * len(x)]
    file = MeshFile(points, cells, names=_groups(instances, dim))
    file.join(owners)
    if unused:
        file.remarks.append(f"The parts {unused} have no instance, and are left out.")
    if empty := [x.name for x in instances if x.name and not len(x.cells)]:
        file.remarks.append(f"The instances {empty} have no {dim}D cells, and are left out.")
    return file


def _instances(all_blocks: list[KeywordBlock]) -> tuple[list[_Instance], list[str]]:
    """The instances, then what stands outside them; and the parts that have none."""
    parts: dict[str, _Instance] = {}
    instances: list[_Instance] = []
    current = outside = _Instance("", "", [])
    for block in all_blocks:
        if block.keyword in _RULES or (block.keyword == "INSTANCE" and "INSTANCE" in block.options):
            raise ValueError(
                f"it builds its mesh with *{block.keyword}. Import it into Abaqus/CAE and write "
                "it again, which lists every node and element"
            )
        if block.keyword == "PART":
            name = block.option("NAME")
            current = parts[name.upper()] = _Instance(name, name, [])
        elif block.keyword == "INSTANCE":
            if (part := parts.get(block.option("PART").upper())) is None:
                raise ValueError(f"it has an instance of {block.option('PART')}, but no such part")
            instances.append(current := _Instance(block.option("NAME"), part.name, [], block))
            current.blocks += part.blocks
        current.blocks.append(block)
        if block.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
    keywords = {block.keyword for block in all_blocks}
    if current is not outside or ("ASSEMBLY" in keywords and "ENDASSEMBLY" not in keywords):
        raise ValueError(f"it is cut short inside {current.name or 'the assembly'}")
    instances = instances or list(parts.values())
    unused = {part.name for part in parts.values()} - {instance.part for instance in instances}
    return [*instances, outside], sorted(unused)


def _nodes(own_blocks: list[KeywordBlock]) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the nodes, and their Cartesian coordinates, shape (nodes, 3)."""
    origin, axes, tables = np.zeros(3), np.eye(3), [np.zeros((0, 4))]
    for block in own_blocks:
        if block.keyword == "SYSTEM":
            origin, axes = _local_system(block.table(6))
        elif block.keyword == "NODE":
            table = block.table(4)
            x = _cartesian(table[:, 1:], block.options.get("SYSTEM", "R").upper())
            tables.append(np.c_[table[:, 0], origin + x @ axes])
    table = np.concatenate(tables)[::-1]
    table = table[np.unique(table[:, 0], return_index=True)[1]]  # the last definition counts
    return table[:, 0], table[:, 1:]


def _cartesian(x: np.ndarray, system: str) -> np.ndarray:
    """From rectangular, cylindrical or spherical coordinates, whose angles are in degrees."""
    if system == "R":
        return x
    radius, azimuth, height = x[:, 0], np.radians(x[:, 1]), x[:, 2]
    if system == "S":
        radius, height = radius * np.cos(np.radians(height)), radius * np.sin(np.radians(height))
    return np.c_[radius * np.cos(azimuth), radius * np.sin(azimuth), height]


def _local_system(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An origin and axes as rows, from that origin, a point on the x axis and one in the plane."""
    if not len(table):
        return np.zeros(3), np.eye(3)
    origin, x = table[0, :3], table[0, 3:] - table[0, :3]
    if len(table) > 1:
        z = np.cross(x, table[1, :3] - origin)
    else:  # z stays, and so does x if only the origin is given
        x, z = x * (1, 1, 0) if table[0, 3:].any() else np.eye(3)[0], np.eye(3)[2]
    axes = np.array([x, np.cross(z, x), z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(points: np.ndarray, instance: KeywordBlock) -> np.ndarray:
    """Shift by the first data line, then turn by the second: two points of an axis, and degrees."""
    for row in instance.table(7):
        start, axis, degrees = row[:3], row[3:6] - row[:3], row[6]
        if degrees:
            turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
            points = start + (points - start) @ turn.as_matrix().T
        elif not row[3:].any():
            points = points + start
    return points


def _elements(block: KeywordBlock, dim: int) -> np.ndarray:
    """The label and nodes of a block's cells of this dimension, shape (cells, dim + 2)."""
    if block.keyword != "ELEMENT" or element_shape(block.option("TYPE"))[0] != dim:
        return np.zeros((0, dim + 2))
    entries = [number(word, place) for place, word in block.words()]
    if len(entries) % (dim + 2):
        raise ValueError(f"not all of its {block.option('TYPE')} elements have {dim + 1} nodes")
    return np.reshape(entries, (-1, dim + 2))


def _groups(instances: list[_Instance], dim: int) -> dict[str, np.ndarray]:
    """The cells of each part, instance and set. Where names clash, the later of these wins."""
    whole: dict[str, list[int]] = {}
    for instance in instances[:-1]:
        for name in dict.fromkeys([instance.part, instance.name]):
            whole.setdefault(name, []).extend(instance.cells)
    in_all_instances: dict[str, list[int]] = {}
    in_one_instance = {}
    for full_name, name, members in _sets(instances, dim):
        in_all_instances.setdefault(name, []).extend(members)
        in_one_instance[full_name] = members
    groups = whole | in_all_instances | in_one_instance
    return {name: np.array(members) for name, members in groups.items() if members}


def _sets(instances: list[_Instance], dim: int) -> list[tuple[str, str, list[int]]]:
    """For each element set, its name as INSTANCE.SET, its name alone, and its cells."""
    sets: dict[str, list[int]] = {}  # by full name in capitals, since Abaqus ignores case
    spelling: dict[str, tuple[str, str]] = {}
    cell_of = {
        x.name.upper(): dict(zip(x.labels.tolist(), x.cells.tolist(), strict=True))
        for x in instances
    }
    for instance in instances:
        for block in instance.blocks:
            if block.keyword in ("ELEMENT", "ELSET") and (name := block.options.get("ELSET")):
                full_name = f"{instance.name}.{name}".removeprefix(".")
                spelling.setdefault(full_name.upper(), (full_name, name))
                members = sets.setdefault(full_name.upper(), [])
                scope = block.options.get("INSTANCE", instance.name)
                for entry in _entries(block, dim):
                    key = f"{scope}.{entry}".removeprefix(".").upper()
                    owner, _, label = key.rpartition(".")
                    if label.isdecimal() and owner in cell_of:
                        if int(label) in cell_of[owner]:  # or it is of a lower dimension
                            members.append(cell_of[owner][int(label)])
                    elif key in sets:
                        members += sets[key]
                    else:
                        raise ValueError(f"its set {name} holds {key}, which is not defined")
    return [(*spelling[key], members) for key, members in sets.items()]


def _entries(block: KeywordBlock, dim: int) -> list[str]:
    """The element labels and names of sets that a block adds to its set."""
    if block.keyword == "ELEMENT":
        return [f"{label:.0f}" for label in _elements(block, dim)[:, 0]]
    if "GENERATE" in block.options:
        ranges = block.table(3).astype(int)
        return [str(k) for first, last, step in ranges for k in range(first, last + 1, step or 1)]
    return [word for _, word in block.words()]
