# Written by: decastore deploy compose
#
# Nodes always have --init here. Docker starts no container whose volume fails to mount, so an
# empty volume is a new one. The DNS settings keep the name of a dead container from being looked
# up outside, and make it fail within a second. Only the client starts as root, in order to become
# the owner of the folder that it writes into.

name: decastore
services:
  coordinator:
    image: ${DECASTORE_IMAGE:-decastore:local}
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: [BASE_IMAGE, WHEELS, USER_ID]
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - coordinator
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --secret-file=/secrets/node/node.secret
    - --admin-token-file=/secrets/client/admin.token
    - --store-key-file=/secrets/store/store.key
    - --clusters=red,green,blue,yellow
    - --code=12,10x12,10
    ports: ['127.0.0.1:7400:7400']
    labels:
      decastore.role: coordinator
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes:
    - coordinator:/data
    - node-secret:/secrets/node
    - admin-token:/secrets/client
    - store-key:/secrets/store
  red-1:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=red-1
    - --cluster=red
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://red-1:7400
    - --advertise-external=http://127.0.0.1:7401
    ports: ['127.0.0.1:7401:7400']
    labels:
      decastore.role: node
      decastore.cluster: red
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['red-1:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  red-2:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=red-2
    - --cluster=red
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://red-2:7400
    - --advertise-external=http://127.0.0.1:7402
    ports: ['127.0.0.1:7402:7400']
    labels:
      decastore.role: node
      decastore.cluster: red
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['red-2:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  red-3:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=red-3
    - --cluster=red
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://red-3:7400
    - --advertise-external=http://127.0.0.1:7403
    ports: ['127.0.0.1:7403:7400']
    labels:
      decastore.role: node
      decastore.cluster: red
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['red-3:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  green-1:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=green-1
    - --cluster=green
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://green-1:7400
    - --advertise-external=http://127.0.0.1:7404
    ports: ['127.0.0.1:7404:7400']
    labels:
      decastore.role: node
      decastore.cluster: green
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['green-1:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  green-2:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=green-2
    - --cluster=green
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://green-2:7400
    - --advertise-external=http://127.0.0.1:7405
    ports: ['127.0.0.1:7405:7400']
    labels:
      decastore.role: node
      decastore.cluster: green
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['green-2:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  green-3:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=green-3
    - --cluster=green
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://green-3:7400
    - --advertise-external=http://127.0.0.1:7406
    ports: ['127.0.0.1:7406:7400']
    labels:
      decastore.role: node
      decastore.cluster: green
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['green-3:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  blue-1:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=blue-1
    - --cluster=blue
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://blue-1:7400
    - --advertise-external=http://127.0.0.1:7407
    ports: ['127.0.0.1:7407:7400']
    labels:
      decastore.role: node
      decastore.cluster: blue
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['blue-1:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  blue-2:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=blue-2
    - --cluster=blue
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://blue-2:7400
    - --advertise-external=http://127.0.0.1:7408
    ports: ['127.0.0.1:7408:7400']
    labels:
      decastore.role: node
      decastore.cluster: blue
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['blue-2:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  blue-3:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=blue-3
    - --cluster=blue
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://blue-3:7400
    - --advertise-external=http://127.0.0.1:7409
    ports: ['127.0.0.1:7409:7400']
    labels:
      decastore.role: node
      decastore.cluster: blue
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['blue-3:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  yellow-1:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=yellow-1
    - --cluster=yellow
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://yellow-1:7400
    - --advertise-external=http://127.0.0.1:7410
    ports: ['127.0.0.1:7410:7400']
    labels:
      decastore.role: node
      decastore.cluster: yellow
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['yellow-1:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  yellow-2:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=yellow-2
    - --cluster=yellow
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://yellow-2:7400
    - --advertise-external=http://127.0.0.1:7411
    ports: ['127.0.0.1:7411:7400']
    labels:
      decastore.role: node
      decastore.cluster: yellow
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['yellow-2:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  yellow-3:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - node
    - --data=/data
    - --host=0.0.0.0
    - --port=7400
    - --init
    - --name=yellow-3
    - --cluster=yellow
    - --coordinators=http://coordinator:7400
    - --secret-file=/secrets/node/node.secret
    - --advertise=http://yellow-3:7400
    - --advertise-external=http://127.0.0.1:7412
    ports: ['127.0.0.1:7412:7400']
    labels:
      decastore.role: node
      decastore.cluster: yellow
    healthcheck:
      test: [CMD, is-alive, '7400', /livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['yellow-3:/data', 'node-secret:/secrets/node:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  s3:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    command:
    - s3
    - --host=0.0.0.0
    - --port=7400
    - --coordinators=http://coordinator:7400
    - --token-file=/secrets/client/admin.token
    ports: ['127.0.0.1:7413:7400']
    labels:
      decastore.role: s3
    healthcheck:
      test: [CMD, is-alive, '7400', /_livez]
      interval: 5s
      start_period: 2m
    restart: unless-stopped
    volumes: ['admin-token:/secrets/client:ro']
    depends_on:
      coordinator:
        condition: service_healthy
  link:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    environment:
      DECASTORE_COORDINATORS: http://coordinator:7400
      DECASTORE_TOKEN_FILE: /secrets/client/admin.token
      DECASTORE_PUBLISHED: http://127.0.0.1:7400
      DECASTORE_S3_URL: http://127.0.0.1:7413
    volumes: ['admin-token:/secrets/client:ro']
    command: [dashboard]
    depends_on:
      coordinator:
        condition: service_healthy
  worker-red:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    environment:
      DECASTORE_COORDINATORS: http://coordinator:7400
      DECASTORE_TOKEN_FILE: /secrets/client/admin.token
      DECASTORE_PUBLISHED: http://127.0.0.1:7400
      DECASTORE_S3_URL: http://127.0.0.1:7413
      DECASTORE_CLUSTER: red
      DECASTORE_MINIMIZE: ${DECASTORE_MINIMIZE:-reads}
    volumes: ['admin-token:/secrets/client:ro']
    command: [repair, --watch, '--grace=${DECASTORE_GRACE:-2m}']
    restart: unless-stopped
    healthcheck:
      test: [CMD, decastore, ls, --limit=1]
      interval: 15s
    depends_on:
      coordinator:
        condition: service_healthy
      link:
        condition: service_completed_successfully
    labels:
      decastore.role: worker
      decastore.cluster: red
  worker-green:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    environment:
      DECASTORE_COORDINATORS: http://coordinator:7400
      DECASTORE_TOKEN_FILE: /secrets/client/admin.token
      DECASTORE_PUBLISHED: http://127.0.0.1:7400
      DECASTORE_S3_URL: http://127.0.0.1:7413
      DECASTORE_CLUSTER: green
      DECASTORE_MINIMIZE: ${DECASTORE_MINIMIZE:-reads}
    volumes: ['admin-token:/secrets/client:ro']
    command: [repair, --watch, '--grace=${DECASTORE_GRACE:-2m}']
    restart: unless-stopped
    healthcheck:
      test: [CMD, decastore, ls, --limit=1]
      interval: 15s
    depends_on:
      coordinator:
        condition: service_healthy
      link:
        condition: service_completed_successfully
    labels:
      decastore.role: worker
      decastore.cluster: green
  worker-blue:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    environment:
      DECASTORE_COORDINATORS: http://coordinator:7400
      DECASTORE_TOKEN_FILE: /secrets/client/admin.token
      DECASTORE_PUBLISHED: http://127.0.0.1:7400
      DECASTORE_S3_URL: http://127.0.0.1:7413
      DECASTORE_CLUSTER: blue
      DECASTORE_MINIMIZE: ${DECASTORE_MINIMIZE:-reads}
    volumes: ['admin-token:/secrets/client:ro']
    command: [repair, --watch, '--grace=${DECASTORE_GRACE:-2m}']
    restart: unless-stopped
    healthcheck:
      test: [CMD, decastore, ls, --limit=1]
      interval: 15s
    depends_on:
      coordinator:
        condition: service_healthy
      link:
        condition: service_completed_successfully
    labels:
      decastore.role: worker
      decastore.cluster: blue
  worker-yellow:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    environment:
      DECASTORE_COORDINATORS: http://coordinator:7400
      DECASTORE_TOKEN_FILE: /secrets/client/admin.token
      DECASTORE_PUBLISHED: http://127.0.0.1:7400
      DECASTORE_S3_URL: http://127.0.0.1:7413
      DECASTORE_CLUSTER: yellow
      DECASTORE_MINIMIZE: ${DECASTORE_MINIMIZE:-reads}
    volumes: ['admin-token:/secrets/client:ro']
    command: [repair, --watch, '--grace=${DECASTORE_GRACE:-2m}']
    restart: unless-stopped
    healthcheck:
      test: [CMD, decastore, ls, --limit=1]
      interval: 15s
    depends_on:
      coordinator:
        condition: service_healthy
      link:
        condition: service_completed_successfully
    labels:
      decastore.role: worker
      decastore.cluster: yellow
  client:
    image: ${DECASTORE_IMAGE:-decastore:local}
    pull_policy: never
    init: true
    dns: 127.0.0.1
    dns_opt: ['timeout:1', 'attempts:1']
    dns_search: .
    environment:
      DECASTORE_COORDINATORS: http://coordinator:7400
      DECASTORE_TOKEN_FILE: /secrets/client/admin.token
      DECASTORE_PUBLISHED: http://127.0.0.1:7400
      DECASTORE_S3_URL: http://127.0.0.1:7413
    volumes: ['admin-token:/secrets/client:ro', '.:/work']
    profiles: [client]
    user: root
    entrypoint: [as-folder-owner]
    command: [--help]
    working_dir: /work
volumes:
  coordinator:
    labels:
      decastore.role: coordinator
  node-secret: {}
  admin-token: {}
  store-key: {}
  red-1:
    labels:
      decastore.role: node
      decastore.cluster: red
  red-2:
    labels:
      decastore.role: node
      decastore.cluster: red
  red-3:
    labels:
      decastore.role: node
      decastore.cluster: red
  green-1:
    labels:
      decastore.role: node
      decastore.cluster: green
  green-2:
    labels:
      decastore.role: node
      decastore.cluster: green
  green-3:
    labels:
      decastore.role: node
      decastore.cluster: green
  blue-1:
    labels:
      decastore.role: node
      decastore.cluster: blue
  blue-2:
    labels:
      decastore.role: node
      decastore.cluster: blue
  blue-3:
    labels:
      decastore.role: node
      decastore.cluster: blue
  yellow-1:
    labels:
      decastore.role: node
      decastore.cluster: yellow
  yellow-2:
    labels:
      decastore.role: node
      decastore.cluster: yellow
  yellow-3:
    labels:
      decastore.role: node
      decastore.cluster: yellow
