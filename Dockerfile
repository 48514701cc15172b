# docker build -t subdiffx .
# docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD:/data" subdiffx subdiffx run case.toml
FROM dolfinx/dolfinx:v0.11.0

# The image's PYTHONPATH ends in a colon. Python takes that empty entry for the working folder, where a
# user's numpy.py or subdiffx/ would then shadow the real one. So fill the entry in.
ENV PYTHONPATH=${PYTHONPATH}/nonexistent

WORKDIR /opt/subdiffx
COPY pyproject.toml README.md LICENSE ./
COPY subdiffx subdiffx

# Without the extra "binary": DOLFINx, PETSc and MPI are the image's own, and so stays the NumPy
# that they were built against. The command lands beside the image's python3, on the PATH.
RUN umask 022 \
    && python3 -m pip install --no-cache-dir . "numpy==$(python3 -c 'import numpy; print(numpy.__version__)')" \
    && subdiffx info

# Any user can work in /data and has a home for caches. Apptainer mounts the user's real home,
# whose Python packages must not shadow these.
WORKDIR /data
RUN chmod 1777 /data
ENV HOME=/tmp PYTHONNOUSERSITE=1
CMD ["subdiffx", "--help"]
