# The controller and a simulated board. See docs/containers.md.
name: bscontrol

x-build: &build
  context: .
  dockerfile: docker/Dockerfile
  target: service
  args:
    BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    PIP_NO_INDEX: ${OFFLINE:-0}

x-service: &service
  build: *build
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  logging:
    driver: json-file
    options: {max-size: 20m} # every round is a line

services:
  controller:
    <<: *service
    command: serve --config /etc/bscontrol.toml
    environment:
      BSCONTROL_TOKEN: ${BSCONTROL_TOKEN:-}
      BSCONTROL_READ_TOKEN: ${BSCONTROL_READ_TOKEN:-}
    ports:
      - 127.0.0.1:${BSCONTROL_PORT:-8000}:8000
    volumes:
      - data:/data
      - ./docker/controller.toml:/etc/bscontrol.toml:ro,z

  board:
    <<: *service
    command: bridge sim --command tcp://*:5555 --feed tcp://controller:5556 --allow-plain
    healthcheck: # not disabled, on which `up --wait` fails before Compose 5.0.2
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 5555), 2)"]

  tests:
    profiles: [test]
    build:
      <<: *build
      target: tests
    depends_on: [controller, board]
    environment:
      HIL_URL: http://controller:8000
      HIL_BOARD: tcp://board:5555
      BSCONTROL_TOKEN: ${BSCONTROL_TOKEN:-}

volumes:
  data:
