# A target behind nginx. Copy this file and nginx.conf beside a folder `site` that holds site.toml,
# study.toml and the tables, readable by user 10001, and a folder `tls` with node.pem and node.key.
# Put your host's name in place of node.example in both files. See docs/deploy.md.
name: fedsitl-target

services:
  target:
    image: fedsitl-target # built from services/target_node/Dockerfile
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    volumes: ["./site:/site:ro", "state:/state"]
    environment:
      FEDSITL_PUBLIC_URL: https://node.example/fedsitl
      # Only nginx can reach it, over this file's private network.
      FEDSITL_SERVE_PLAIN_HTTP: "true"
      FEDSITL_TRUSTED_PROXIES: nginx

  nginx:
    image: nginx:stable
    restart: unless-stopped
    depends_on:
      target: { condition: service_healthy, restart: true }
    ports: ["443:443"]
    volumes: ["./nginx.conf:/etc/nginx/conf.d/default.conf:ro", "./tls:/etc/nginx/tls:ro"]

volumes:
  state:
