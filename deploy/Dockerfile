# One image for every role. Build it from the root of the repository.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
RUN python3 -m venv /opt/decastore
# With wheels in this folder, of the dependencies and of hatchling, the build uses no network.
ARG WHEELS=deploy/wheels
COPY ${WHEELS} /wheels
COPY . /source
# For the members of etcd, a package with its binary. That is used without the package's wrapper.
ARG ETCD=
RUN if ls /wheels/*.whl >/dev/null 2>&1; then from="--no-index --find-links /wheels"; fi; \
    /opt/decastore/bin/pip install --no-cache-dir --disable-pip-version-check $from /source $ETCD \
    && find /opt/decastore/lib -type f -name etcd -exec ln -f {} /opt/decastore/bin/etcd \;

FROM ${BASE_IMAGE}
ARG USER_ID=1000
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --non-unique --uid ${USER_ID} --no-create-home decastore \
    && install -d -o decastore -m 0700 /data /secrets/node /secrets/client
COPY deploy/is-alive /usr/local/bin/is-alive
COPY --from=build /opt/decastore /opt/decastore
ENV PATH=/opt/decastore/bin:$PATH
USER decastore
ENTRYPOINT ["decastore"]
CMD ["--help"]
