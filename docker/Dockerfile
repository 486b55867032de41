# From the top of the checkout: docker build -t fem-oed -f docker/Dockerfile .
# Any glibc base with micromamba on its PATH will do.
ARG BASE=mambaorg/micromamba:2
FROM ${BASE}
USER root
SHELL ["/bin/sh", "-c"]

# The libraries come first and without the package, so that a change of source reuses this layer.
COPY environment.yml /tmp/
RUN sed -i '/- pip:/,$d' /tmp/environment.yml \
    && micromamba create --yes --quiet --root-prefix /tmp/mamba --prefix /opt/env --file /tmp/environment.yml \
    && rm -rf /tmp/mamba /tmp/environment.yml /root/.cache
ENV PATH=/opt/env/bin:$PATH

COPY . /opt/fem-oed
RUN chmod -R a+rX /opt/fem-oed \
    && pip install --quiet --root-user-action=ignore --no-deps --no-index --no-build-isolation --no-cache-dir /opt/fem-oed \
    && rm -rf /opt/fem-oed/build /opt/fem-oed/*.egg-info \
    && useradd --non-unique --uid 1000 --no-create-home --home-dir /home/oed oed \
    && install -d -m 1777 /home/oed /home/oed/.cache /work

# A uid given by --user has no account, and the form compiler needs a home for its cache.
ENV HOME=/home/oed USER=oed LANG=C.UTF-8
# Docker gives /dev/shm 64 MB, and UCX would take 4 MB of it a rank. System V memory serves as well.
ENV UCX_TLS=^posix
USER 1000
WORKDIR /work
ENTRYPOINT []
CMD ["mpirun", "-n", "2", "python", "/opt/fem-oed/demos/advdiff2d.py"]
