# One hospital's source node. Copy this file beside a folder `site` that holds site.toml and the
# tables, readable by user 10001. See docs/deploy.md.
#   docker compose -f hospital.yml run --rm source fedsitl source join --invitation INVITATION
#   docker compose -f hospital.yml up -d
name: fedsitl-hospital

services:
  source:
    image: fedsitl-source # built from services/source_node/Dockerfile
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    volumes: ["./site:/site:ro", "state:/state"]
    environment:
      # It takes no connection from outside, and pushes its releases.
      FEDSITL_HOST: 127.0.0.1
      # To be pulled instead, set the host to 0.0.0.0, take these lines in, and join with --url.
      # FEDSITL_TLS_CERT: /site/tls/cert.pem
      # FEDSITL_TLS_KEY: /site/tls/key.pem
    # ports: ["8001:8001"]

volumes:
  state:
