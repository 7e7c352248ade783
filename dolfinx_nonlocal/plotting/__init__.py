"""Pictures of solutions, meshes and convergence. PyVista and Matplotlib load when first used."""

from dolfinx_nonlocal.plotting.pictures import (
    plot,
    plot_history,
    plot_map,
    plot_mesh,
    plot_slice,
    plot_wall,
)

__all__ = ["plot", "plot_history", "plot_map", "plot_mesh", "plot_slice", "plot_wall"]
