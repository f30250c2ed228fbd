# One image for every role. Build it from the root of the repository.
ARG BASE_IMAGE=python:3.12-slim

# With ETCD set to anything, the image has etcd and etcdctl. Their Debian packages are taken from
# the folder of wheels if they are there, and are downloaded if not.
FROM ${BASE_IMAGE} AS etcd
ARG WHEELS=deploy/wheels
ARG ETCD=
COPY ${WHEELS} /packages
COPY deploy/fetch-etcd /usr/local/bin/fetch-etcd
# The scripts travel with it, since Docker's classic builder fails on a copy of an empty folder.
COPY deploy/is-alive deploy/as-folder-owner /etcd/usr/bin/
RUN set -e; \
    if [ -n "$ETCD" ]; then \
        ls /packages/etcd-server_*.deb >/dev/null 2>&1 || fetch-etcd /packages; \
        for package in /packages/etcd-*.deb; do dpkg-deb --extract "$package" /etcd; done; \
        /etcd/usr/bin/etcd --version; \
    fi

FROM ${BASE_IMAGE} AS build
RUN python3 -m venv /opt/decastore
# With wheels in this folder, of the dependencies and of hatchling, the build uses no network.
ARG WHEELS=deploy/wheels
COPY ${WHEELS} /wheels
COPY . /source
RUN if ls /wheels/*.whl >/dev/null 2>&1; then from="--no-index --find-links /wheels"; fi; \
    /opt/decastore/bin/pip install --no-cache-dir --disable-pip-version-check $from /source

FROM ${BASE_IMAGE}
# The servers' user. Volumes belong to it, so it cannot change once a store has been started.
ARG USER_ID=1000
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --non-unique --uid ${USER_ID} --no-create-home decastore \
    && install -d -o decastore -m 0700 /data /secrets/node /secrets/client /secrets/store
COPY --from=etcd /etcd/usr/bin/ /usr/local/bin/
COPY --from=build /opt/decastore /opt/decastore
ENV PATH=/opt/decastore/bin:$PATH
USER decastore
ENTRYPOINT ["decastore"]
CMD ["--help"]
