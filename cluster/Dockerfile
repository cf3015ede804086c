# One image for heads and workers. From the top of the checkout:
#
#   docker build -f cluster/Dockerfile -t vinbatch .
#   docker build -f cluster/Dockerfile -t vinbatch:cuda12 --build-arg EXTRAS=cuda12 .
#
# The CUDA extras need only the host's NVIDIA driver, which GKE mounts in /usr/local/nvidia/lib64.
FROM python:3.11-slim-bookworm

# KubeRay's health probes call wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=""
WORKDIR /usr/src/vinbatch
COPY pyproject.toml constraints.txt README.md ./
COPY vinbatch vinbatch
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt ".${EXTRAS:+[$EXTRAS]}"

# A Ray head requests the cloud metadata addresses unless its home holds this file.
RUN useradd --create-home --uid 1000 vinbatch \
    && echo '{}' > /home/vinbatch/ray_bootstrap_config.yaml
ENV HOME=/home/vinbatch \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=nowhere \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /home/vinbatch
CMD ["vinbatch", "--help"]
