# From the root of the checkout:  docker build -f docker/Dockerfile -t femvisco .
# BASE is any x86-64 Debian or Ubuntu image whose python3 is 3.12 or newer.
ARG BASE=debian:13-slim
# The DOLFINx wheel exists for x86-64 alone, so other machines have to emulate that.
FROM --platform=linux/amd64 ${BASE}

# DOLFINx compiles its forms at run time. Gmsh links against X and GLU, and PyVista draws through OSMesa.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
    ca-certificates gcc libc6-dev passwd python3-dev python3-venv \
    libgl1 libglu1-mesa libgomp1 libosmesa6 libxcursor1 libxft2 libxinerama1 libxrender1 \
 && rm -rf /var/lib/apt/lists/* \
 && python3 -m venv /opt/femvisco \
 && useradd --create-home femvisco \
 && install --directory --owner femvisco /data
ENV PATH=/opt/femvisco/bin:$PATH

# The address of a pip index with CPU-only builds of torch. Without it, torch brings the CUDA libraries.
ARG TORCH_INDEX=
# The place, during the build, of the certificates that pip needs behind a proxy.
ARG PIP_CERT

# The dependencies come first, so that a change to the source does not fetch them again.
COPY constraints.txt pyproject.toml /opt/source/
RUN cd /opt/source \
 && if [ -n "$TORCH_INDEX" ]; then \
      pip install --no-cache-dir --constraint constraints.txt --no-deps --index-url "$TORCH_INDEX" torch; \
    fi \
 && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > requirements.txt \
 && pip install --no-cache-dir --constraint constraints.txt --requirement requirements.txt

COPY . /opt/source
RUN pip install --no-cache-dir --no-deps /opt/source && pip check

# With its caches in /tmp, the image also runs as the host's user: docker run --user "$(id -u):$(id -g)".
ENV USER=femvisco XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
USER femvisco
WORKDIR /data
CMD ["femvisco", "--help"]
