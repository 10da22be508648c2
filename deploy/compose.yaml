# Five servers and a gateway on one machine. `deploy/up` fills the volumes and starts them.
x-confined: &confined
  image: ${DBQS_IMAGE:-dbqs}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A core dump or a swap file would keep secrets that a server must forget. Docker forbids swap
  # only where both memory limits are set, and equal.
  ulimits: {core: 0}
  mem_limit: ${DBQS_MEMORY:-4g}
  memswap_limit: ${DBQS_MEMORY:-4g}

x-server: &server
  <<: *confined
  restart: unless-stopped
  healthcheck:
    test: [CMD, /dbqs, healthcheck, ready, "127.0.0.1:7400"]
    interval: 5s
    start_period: 30s

services:
  n1:
    <<: *server
    volumes: ["n1:/data"]
    ports: ["127.0.0.1:${DBQS_DASHBOARD_PORT-7401}:7400"]
  n2:
    <<: *server
    volumes: ["n2:/data"]
  n3:
    <<: *server
    volumes: ["n3:/data"]
  n4:
    <<: *server
    volumes: ["n4:/data"]
  n5:
    <<: *server
    volumes: ["n5:/data"]

  gateway:
    <<: *confined
    restart: unless-stopped
    command: [s3, --listen, "0.0.0.0:9000", --profile, client.toml, --credentials, s3-credentials]
    volumes: ["gateway:/data"]
    ports: ["127.0.0.1:${DBQS_S3_PORT-9000}:9000"]
    healthcheck:
      test: [CMD, /dbqs, healthcheck, s3, "127.0.0.1:9000"]
      interval: 5s
      start_period: 30s

  # The command, with the authority and the first account: deploy/compose run --rm cli status
  cli:
    <<: *confined
    profiles: [tools]
    command: [status]
    environment:
      DBQS_PROFILE: /data/client.toml
      DBQS_AUTHORITY: /data/authority
    volumes: ["cli:/data"]

volumes:
  n1:
  n2:
  n3:
  n4:
  n5:
  gateway:
  cli:
