# Over docker-compose.yml: the tests can ask the board what it holds, and its sweeps last long
# enough to be interrupted.
services:
  board:
    command: >-
      bridge sim --command tcp://*:5555 --feed tcp://controller:5556 --allow-plain --settle-ms 20
    ports:
      - 127.0.0.1:${HIL_BOARD_PORT}:5555
