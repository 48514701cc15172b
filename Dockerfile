# docker build -t subdiffx .
# docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD:/data" subdiffx subdiffx run case.toml

# BASE is any Linux with glibc and a shell. Of INSTALLER, only the two files below are used, and only to build.
ARG BASE=debian:13-slim
ARG INSTALLER=mambaorg/micromamba:2
FROM ${INSTALLER} AS installer

FROM ${BASE} AS build
COPY --from=installer /bin/micromamba /etc/ssl/certs/ca-certificates.crt /installer/
ENV MAMBA_SSL_VERIFY=/installer/ca-certificates.crt PIP_CERT=/installer/ca-certificates.crt
ENV PATH=/opt/subdiffx/bin:${PATH}
WORKDIR /source

COPY environment.yml ./
COPY scripts/prune.sh scripts/
RUN umask 022 \
    && /installer/micromamba create --yes --quiet --root-prefix /installer/root --prefix /opt/subdiffx --file environment.yml \
    && rm -r /installer/root \
    && sh scripts/prune.sh /opt/subdiffx

COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY scripts/constraints.py scripts/
COPY subdiffx subdiffx
# A user cannot write bytecode into the image, and without it every rank would compile NumPy and SciPy anew.
RUN umask 022 \
    && python scripts/constraints.py >pins.txt \
    && python -m pip install --quiet --no-cache-dir --root-user-action ignore --constraint pins.txt . \
    && python -m compileall -q -j 0 /opt/subdiffx/lib/python3.??

FROM ${BASE}
COPY --from=build /opt/subdiffx /opt/subdiffx

# Any user can work in /data and has a home for caches. Apptainer mounts the user's real home,
# whose Python packages must not shadow these.
ENV PATH=/opt/subdiffx/bin:${PATH} HOME=/tmp PYTHONNOUSERSITE=1
WORKDIR /data
RUN chmod 1777 /data && subdiffx info
CMD ["subdiffx", "--help"]
