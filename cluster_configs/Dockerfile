# The image for the scheduler and the workers. Build it from the root of the checkout.
# Dask sends pickled tasks, so these versions must be the client's: change any that differ with
# --build-arg DASK_VERSION=... and so on.
ARG PYTHON_VERSION=3.11
# Not the slim image: its lack of a compiler would leave out the fast integer kernel.
FROM python:${PYTHON_VERSION}
ARG DASK_VERSION=2026.11.0
ARG NUMPY_VERSION=2.4.6
ARG ZARR_VERSION=3.1.6

COPY pyproject.toml README.md /source/
COPY npc_dask /source/npc_dask
RUN pip install --no-cache-dir "/source[s3,images,netcdf,plink,anndata,dashboard]" \
    "dask==${DASK_VERSION}" "distributed==${DASK_VERSION}" \
    "numpy==${NUMPY_VERSION}" "zarr==${ZARR_VERSION}"

RUN useradd --create-home dask
USER dask
WORKDIR /home/dask
