# A simulated network: a target on PostgreSQL, and three sources that join it. See docs/deploy.md.
#   docker compose -f deploy/docker-compose.yml up --build
name: fedsitl

x-locked-down: &locked-down
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# Plain HTTP only because these containers share one private network on one machine.
x-plain-http: &plain-http
  FEDSITL_SERVE_PLAIN_HTTP: "true"
  FEDSITL_CALL_PLAIN_HTTP: "true"

x-target: &target
  <<: *locked-down
  build: { context: .., dockerfile: services/target_node/Dockerfile }
  environment:
    <<: *plain-http
    FEDSITL_SITE: /site/target/site.toml
    FEDSITL_PUBLIC_URL: http://target:8000
    FEDSITL_ALLOWED_SOURCES: north,east
    FEDSITL_DATABASE_URL: postgresql://fedsitl@database/fedsitl
    FEDSITL_DATABASE_PASSWORD_FILE: /password/postgres

x-source: &source
  <<: *locked-down
  build: { context: .., dockerfile: services/source_node/Dockerfile }
  restart: unless-stopped
  depends_on:
    invite: { condition: service_completed_successfully }
  # Joins at its first start, then serves.
  command:
    - sh
    - -ec
    - |
      if [ ! -e /state/joined ]; then
        fedsitl source join --invitation - $${OWN_URL:+--url $$OWN_URL} < /invitations/$$CENTER
        touch /state/joined
      fi
      exec fedsitl source serve

services:
  # Simulates the patients and draws the database's password, once. Only root can fill new volumes.
  prepare:
    <<: *target
    user: "0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    healthcheck: { disable: true }
    command:
      - sh
      - -ec
      - |
        test -e /site/truth.csv || fedsitl simulate /site --scenario transplant
        test -s /password/postgres ||
          python -c 'import secrets; print(secrets.token_hex())' > /password/postgres
        chown fedsitl /invitations
    volumes: ["sites:/site", "password:/password", "invitations:/invitations"]

  database:
    image: postgres:17
    restart: unless-stopped
    depends_on:
      prepare: { condition: service_completed_successfully }
    environment:
      POSTGRES_USER: fedsitl
      POSTGRES_PASSWORD_FILE: /password/postgres
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, fedsitl]
      interval: 3s
      retries: 40
    volumes: ["password:/password:ro", "database:/var/lib/postgresql/data"]

  target:
    <<: *target
    restart: unless-stopped
    depends_on:
      database: { condition: service_healthy }
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["sites:/site:ro", "password:/password:ro", "target:/state"]

  # Plays the target's admin, once.
  invite:
    <<: *target
    depends_on:
      target: { condition: service_healthy }
    healthcheck: { disable: true }
    command:
      - sh
      - -ec
      - |
        for center in north east west; do
          test -s /invitations/$$center || fedsitl target invite --name $$center > /invitations/$$center
        done
    volumes: ["sites:/site:ro", "password:/password:ro", "invitations:/invitations"]

  north:
    <<: *source
    environment:
      <<: *plain-http
      FEDSITL_SITE: /site/north/site.toml
      CENTER: north
      OWN_URL: http://north:8001
    volumes: ["sites:/site:ro", "invitations:/invitations:ro", "north:/state"]

  east:
    <<: *source
    environment:
      <<: *plain-http
      FEDSITL_SITE: /site/east/site.toml
      CENTER: east
      OWN_URL: http://east:8001
    volumes: ["sites:/site:ro", "invitations:/invitations:ro", "east:/state"]

  # Without a url of its own it is never called: it pushes.
  west:
    <<: *source
    environment:
      <<: *plain-http
      FEDSITL_SITE: /site/west/site.toml
      CENTER: west
    volumes: ["sites:/site:ro", "invitations:/invitations:ro", "west:/state"]

volumes:
  sites:
  password:
  invitations:
  database:
  target:
  north:
  east:
  west:
