# Runs ussid in a lab that does not authenticate handsets. See docs/deployment.md. To start the lab and dial a code:
#   docker compose up --build -d
#   docker compose run --rm handset dial '*135#' 1
# To push to a subscriber who is not on IMS, and see the 2G handset's screen:
#   docker compose exec ussid ussid push +15550100009 'Pay 5.00? 1 Yes 2 No'
#   docker compose logs node

x-ussid: &ussid
  build:
    context: .
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
      BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
  environment:
    USSID_TOKEN: ${USSID_TOKEN:-lab}
    USSID_URL: http://172.30.135.10:8080
  volumes:
    - ./deploy/lab/ussid.toml:/etc/ussid/ussid.toml:ro
  cap_drop: [ALL]

x-core: &core
  build:
    context: deploy/lab
    args:
      BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
  init: true
  cap_drop: [ALL]

x-often: &often
  interval: 2s
  timeout: 5s
  retries: 30

x-server: &server
  <<: *ussid
  stop_grace_period: 40s
  depends_on:
    postgres: { condition: service_healthy }
    node: { condition: service_healthy }
  healthcheck:
    <<: *often
    test:
      - CMD
      - bash
      - -c
      - exec 3<>/dev/tcp/$$HOSTNAME/8080 && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && grep -q ' 200 ' <&3

services:
  postgres:
    <<: *core
    user: postgres
    command: [/lab/postgres]
    volumes: ["postgres:/var/lib/postgresql"]
    networks: { ims: { ipv4_address: 172.30.135.13 } }
    healthcheck:
      <<: *often
      test: pg_isready -q -h 172.30.135.13

  node:
    <<: *ussid
    command: [node]
    networks: { ims: { ipv4_address: 172.30.135.14 } }
    healthcheck:
      <<: *often
      # Checks that the node is listening on port 2905 (hex 0B59).
      test: grep -q ':0B59 00000000:0000 0A' /proc/net/tcp

  ussid:
    <<: *server
    entrypoint: [sh, -c, "ussid ifc --server-name sip:172.30.135.16:5060 > ifc.xml && exec ussid serve"]
    volumes:
      - ./deploy/lab/ussid.toml:/etc/ussid/ussid.toml:ro
      - ussid:/var/lib/ussid
    ports: ["127.0.0.1:${USSID_HTTP_PORT:-8080}:8080"]
    networks: { ims: { ipv4_address: 172.30.135.10 } }

  ussid2:
    <<: *server
    volumes:
      - ./deploy/lab/ussid2.toml:/etc/ussid/ussid.toml:ro
      - ussid2:/var/lib/ussid
    networks: { ims: { ipv4_address: 172.30.135.15 } }

  balancer:
    <<: *core
    command: [/usr/sbin/kamailio, -f, /lab/balancer.cfg, -DD, -E, -m, "256", -Y, /tmp]
    networks: { ims: { ipv4_address: 172.30.135.16 } }
    depends_on:
      ussid: { condition: service_healthy }
      ussid2: { condition: service_healthy }
    healthcheck:
      <<: *often
      # Checks that the balancer has bound port 5060 (hex 13C4).
      test: grep -q ':13C4 ' /proc/net/udp

  hss:
    <<: *core
    command: [python3, /lab/hss.py, 172.30.135.12, /ussid/ifc.xml]
    volumes: ["ussid:/ussid:ro"]
    networks: { ims: { ipv4_address: 172.30.135.12 } }
    depends_on:
      ussid: { condition: service_healthy }
    healthcheck:
      <<: *often
      # Checks that the HSS is listening on port 3868 (hex 0F1C).
      test: grep -q ':0F1C 00000000:0000 0A' /proc/net/tcp

  scscf:
    <<: *core
    command: [/lab/scscf, 172.30.135.11, 172.30.135.12]
    networks: { ims: { ipv4_address: 172.30.135.11 } }
    depends_on:
      hss: { condition: service_healthy }
      balancer: { condition: service_healthy }
    healthcheck:
      <<: *often
      # Checks that the S-CSCF is connected to the HSS's port 3868 (hex 0F1C).
      test: grep -q ':0F1C 01' /proc/net/tcp

  handset:
    <<: *ussid
    profiles: [handset]
    entrypoint: [sh, -c, 'exec ussid "$$@" --scscf --server udp://172.30.135.11:5060', ussid]
    command: [dial, "*135#"]
    networks: [ims]
    depends_on:
      scscf: { condition: service_healthy }

networks:
  ims:
    ipam:
      config:
        - subnet: 172.30.135.0/24

volumes:
  postgres:
  ussid:
  ussid2:
