# One server over HTTPS, with its store in a volume. `docker compose logs` shows the first password.
services:
  ourdav:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      OURDAV_TLS_SELF_SIGNED: "true"
      OURDAV_TLS_NAME: ${HOST_NAME:-localhost}
      OURDAV_HOMES: /home
    ports:
      - "8443:8080"
    volumes:
      - data:/data
      # Keep this one off the disk that holds the data: it notes which disk that is.
      - disks:/var/lib/ourdav
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 40s
    restart: unless-stopped

volumes:
  data:
  disks:
