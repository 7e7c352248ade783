# Build from the project's root: docker build -f docker/Dockerfile -t dolfinx-nonlocal .
FROM dolfinx/dolfinx:v0.11.0

# Libraries of gmsh's wheel and of off-screen VTK. Ubuntu keeps only a package's newest version,
# so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        libgl1 libglu1-mesa libosmesa6 libxcursor1 libxft2 libxinerama1 make python3-venv \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/dolfinx-nonlocal
COPY . .

# The additions are pinned. The image keeps its own DOLFINx and what that was built with.
RUN PIP_NO_CACHE_DIR=1 make .venv/ready-notebook DOLFINX=own
ENV PATH=/opt/dolfinx-nonlocal/.venv/bin:$PATH

# Jupyter makes a random token and prints it. It must listen on all of the container's
# interfaces to be reachable; compose.yaml publishes the port to localhost only.
EXPOSE 8888
CMD ["python", "-m", "jupyterlab", "--ip=0.0.0.0", "--port=8888", "--no-browser", "--allow-root"]
