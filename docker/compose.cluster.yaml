# Two nodes behind nginx, over PostgreSQL and a bucket that you provide:
#   PGPASSWORD=… BLOBS=s3://bucket/files AWS_ACCESS_KEY_ID=… AWS_SECRET_ACCESS_KEY=… \
#     docker compose -f docker/compose.cluster.yaml up
# One node's log shows the first password. Put TLS in front before opening the port to others.
services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: ourdav
      POSTGRES_PASSWORD: ${PGPASSWORD:?}
    volumes:
      - catalog:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=ourdav]
      interval: 2s
      retries: 30
    restart: unless-stopped

  node:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    deploy:
      replicas: 2
    environment:
      - OURDAV_STORE=postgres://ourdav@postgres/ourdav
      - OURDAV_BLOBS=${BLOBS:?}
      - OURDAV_TRUSTED_PROXY=172.16.0.0/12,192.168.0.0/16
      - PGPASSWORD
      - AWS_ACCESS_KEY_ID
      - AWS_SECRET_ACCESS_KEY
      - AWS_REGION
      - AWS_ENDPOINT_URL
      - AWS_ALLOW_HTTP
    depends_on:
      postgres:
        condition: service_healthy
    cap_drop: [ALL]
    stop_grace_period: 40s
    restart: unless-stopped

  balancer:
    image: nginx:stable
    configs:
      - source: balancer
        target: /etc/nginx/conf.d/default.conf
    ports:
      - "127.0.0.1:8080:80"
    depends_on: [node]
    restart: unless-stopped

configs:
  balancer:
    content: |
      server {
        listen 80;
        client_max_body_size 0;
        # Docker's DNS. With a variable, nginx asks it again, and so finds a node that was made anew.
        resolver 127.0.0.11 valid=2s ipv6=off;
        set $$nodes node:8080;
        location / {
          proxy_pass http://$$nodes;
          proxy_connect_timeout 3s;
          proxy_read_timeout 1h;
          proxy_http_version 1.1;
          proxy_request_buffering off;
          proxy_buffering off;
          proxy_set_header Host $$http_host;
          proxy_set_header X-Forwarded-For $$remote_addr;
          proxy_set_header X-Forwarded-Host "";
          proxy_set_header X-Forwarded-Prefix "";
        }
      }

volumes:
  catalog:
