# From the top of the checkout:  docker build -f docker/Dockerfile -t detvr-mpi .
# BASE can be any Debian image whose python3 is 3.11 or later.
ARG BASE=debian:bookworm-slim

FROM $BASE AS python
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv
COPY pyproject.toml README.md /source/
COPY detvr_mpi /source/detvr_mpi
# The import fails the build if the compiled modules were left out.
RUN python3 -m venv /opt/detvr \
    && /opt/detvr/bin/pip install --no-cache-dir "/source[mpich]" \
    && /opt/detvr/bin/python -c "import detvr_mpi.kernels.compiled, detvr_mpi.datasets.scanner"

FROM python
COPY --from=build /opt/detvr /opt/detvr
ENV PATH=/opt/detvr/bin:$PATH
RUN useradd --create-home detvr && install --directory --owner detvr /job
USER detvr
WORKDIR /job
CMD ["mpirun", "-n", "21", "detvr", "run"]
