# The image for the scheduler and the workers. Build it from the root of the checkout.
# Dask sends pickled tasks, so choose the Python version that the client has.
ARG PYTHON_VERSION=3.11
# Not the slim image: its lack of a compiler would leave out the fast integer kernel.
FROM python:${PYTHON_VERSION}

COPY pyproject.toml README.md /source/
COPY npc_dask /source/npc_dask
RUN pip install --no-cache-dir "/source[s3,images,netcdf,plink,anndata,dashboard]"

RUN useradd --create-home dask
USER dask
WORKDIR /home/dask
