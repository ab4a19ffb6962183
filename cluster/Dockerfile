# The image for cluster/kuberay-job.yaml. From the top of the checkout:
#     docker build --file cluster/Dockerfile --tag YOUR_REGISTRY/kaa-ray .
FROM python:3.11-slim

# KubeRay's health probes use wget.
RUN apt-get update && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 ray

WORKDIR /opt/kaa-ray
COPY pyproject.toml constraints.txt README.md ./
COPY kaa_ray kaa_ray
COPY models models
RUN pip install --no-cache-dir --constraint constraints.txt .
COPY scripts/paper sweeps

# Kernels are compiled for the processor that builds the image. A node of another kind compiles
# its own, once.
USER 1000
WORKDIR /home/ray
RUN kaa-ray compile
