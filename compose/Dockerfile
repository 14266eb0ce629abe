# Every image of the stack, one target each. Written by `edgesteer compose`.
# BASE may be any image of Debian 12 or later, for any processor.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS broker
RUN apt-get update && apt-get install --yes --no-install-recommends mosquitto && rm -rf /var/lib/apt/lists/*
USER 10001:10001
CMD ["/usr/sbin/mosquitto", "-c", "/etc/edgesteer/mosquitto.conf"]

FROM ${BASE} AS python
RUN apt-get update && apt-get install --yes --no-install-recommends haproxy python3 python3-pip-whl \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --no-log-init --home-dir /var/lib/edgesteer edgesteer \
 && install --directory --owner edgesteer /var/lib/edgesteer /run/docker-view
ENV PATH=/opt/edgesteer/bin:/usr/sbin:/usr/bin:/sbin:/bin:/opt/tools/bin VIRTUAL_ENV=/opt/edgesteer UV_NO_CACHE=1

FROM python AS service
COPY --chown=10001 loadtest/edgesteer_loadtest/stack/service.py /opt/
USER 10001:10001
ENTRYPOINT ["python3", "/opt/service.py"]

# Dependencies come before the source, so that a change to the source installs none of them again.
FROM python AS tools
COPY pyproject.toml /source/
RUN python3 "$(echo /usr/share/python-wheels/pip-*.whl)/pip" install --no-cache-dir --target /opt/tools uv \
 && uv venv /opt/edgesteer && uv pip install --compile-bytecode --requirement /source/pyproject.toml

FROM tools AS source
COPY . /source/
RUN uv build --wheel --out-dir /wheel /source && uv pip install --compile-bytecode --no-deps /wheel/*.whl \
 && cd /opt/edgesteer/lib/*/site-packages && rm -r edgesteer_controller edgesteer_loadtest \
 && sed -i '/edgesteer_controller/d; /edgesteer_loadtest/d' edgesteer-*.dist-info/entry_points.txt

FROM python AS agent
COPY --from=source /opt/edgesteer /opt/edgesteer
USER 10001:10001
CMD ["edgesteer", "agent", "--config", "/etc/edgesteer/agent.toml"]

FROM tools AS load
RUN uv pip install "locust>=2.40"
COPY --from=source /wheel /wheel
RUN uv pip install --no-deps /wheel/*.whl && ln -s /opt/edgesteer/lib/*/site-packages/edgesteer_loadtest/load /opt/load
USER 10001:10001
ENTRYPOINT ["locust", "--locustfile", "/opt/load/locustfile.py"]

# EXTRA=learn adds torch, for `edgesteer train`.
FROM tools AS controller
ARG EXTRA=controller
RUN uv pip install --requirement /source/pyproject.toml --extra "${EXTRA}"
COPY --from=source /wheel /wheel
RUN uv pip install --no-deps /wheel/*.whl
# The solvers are compiled into the image, for any processor of this architecture, so that it can run on another machine.
ENV NUMBA_CPU_NAME=generic
RUN edgesteer compile
USER 10001:10001
CMD ["edgesteer", "controller", "--config", "/etc/edgesteer/controller.toml"]
