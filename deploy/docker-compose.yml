# A simulated network: a target and three sources. See docs/deploy.md.
#   docker compose -f deploy/docker-compose.yml up --build
name: fedsitl

x-target: &target
  build: { context: .., dockerfile: services/target_node/Dockerfile }

x-after-simulate: &after-simulate
  simulate: { condition: service_completed_successfully }

x-source: &source
  build: { context: .., dockerfile: services/source_node/Dockerfile }
  restart: unless-stopped
  depends_on: *after-simulate

services:
  simulate:
    <<: *target
    command: [sh, -c, "test -f /site/truth.csv || fedsitl simulate /site"]
    volumes: ["sites:/site"]

  target:
    <<: *target
    command: [fedsitl, target, serve, /site/target/site.toml]
    restart: unless-stopped
    depends_on: *after-simulate
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["sites:/site:ro", "target:/state"]

  north:
    <<: *source
    command: [fedsitl, source, serve, /site/north/site.toml]
    volumes: ["sites:/site:ro", "north:/state"]

  east:
    <<: *source
    command: [fedsitl, source, serve, /site/east/site.toml]
    volumes: ["sites:/site:ro", "east:/state"]

  west:
    <<: *source
    command: [fedsitl, source, serve, /site/west/site.toml]
    volumes: ["sites:/site:ro", "west:/state"]

  # Plays every center's admin once: makes the tokens and registers the sources.
  connect:
    <<: *target
    command:
      - python
      - /connect.py
      - /site
      - /states
      - target=http://target:8000
      - north=http://north:8001
      - east=http://east:8001
      - west=http://west:8001
    depends_on:
      target: { condition: service_healthy }
      north: { condition: service_healthy }
      east: { condition: service_healthy }
      west: { condition: service_healthy }
    volumes:
      - ./connect.py:/connect.py:ro
      - sites:/site:ro
      - target:/states/target
      - north:/states/north
      - east:/states/east
      - west:/states/west

volumes: { sites: {}, target: {}, north: {}, east: {}, west: {} }
