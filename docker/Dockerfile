# Any glibc image whose python3 is 3.11 or later and has venv.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS service
# 1: take every package from docker/wheels, which `make wheels` fills.
ARG PIP_NO_INDEX=0
ARG INSTALL="pip install --no-cache-dir --disable-pip-version-check --find-links /wheels --constraint /src/requirements.txt"
ENV PATH=/opt/bscontrol/bin:$PATH NUMBA_CACHE_DIR=/var/cache/bscontrol
RUN useradd --uid 10001 --user-group --home-dir /data --no-create-home bscontrol \
    && install -d -o bscontrol -g bscontrol /data $NUMBA_CACHE_DIR \
    && python3 -m venv /opt/bscontrol

# The dependencies have a layer of their own, which outlives a change to the source.
COPY pyproject.toml requirements.txt /src/
RUN --mount=type=bind,source=docker/wheels,target=/wheels \
    python -c "import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)['project']['dependencies'], sep='\n')" \
        < /src/pyproject.toml > /src/dependencies.txt \
    && $INSTALL --requirement /src/dependencies.txt

COPY bscontrol /src/bscontrol
COPY hw_drivers /src/hw_drivers
RUN --mount=type=bind,source=docker/wheels,target=/wheels \
    touch /src/README.md && $INSTALL --no-deps /src

USER 10001:10001
WORKDIR /data
# For the builder's CPU. Another kind compiles its own at the first start, into the same folder.
RUN python -c "from bscontrol.plans.warm_up import warm_up; warm_up()"

COPY --chmod=755 docker/entrypoint docker/healthcheck /usr/local/bin/
# Without a token, or an explicit opt-out, the service refuses this address.
ENV BSCONTROL_HOST=0.0.0.0 BSCONTROL_DATA_DIR=/data
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=5m CMD ["healthcheck"]
ENTRYPOINT ["entrypoint"]
CMD ["serve"]

FROM service AS tests
ARG PIP_NO_INDEX=0
USER root
RUN --mount=type=bind,source=docker/wheels,target=/wheels \
    pip install --no-cache-dir --find-links /wheels --constraint /src/requirements.txt pytest
COPY --chown=10001 tests /checks/tests
USER 10001:10001
WORKDIR /checks
ENTRYPOINT ["python", "-m", "pytest", "-ra", "-p", "no:cacheprovider"]
CMD ["tests/hil/test_board.py"]

# The last stage is the one that a plain `docker build` makes.
FROM service
