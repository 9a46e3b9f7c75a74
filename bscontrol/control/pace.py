"""What a probe costs, and so how to cut a sweep that no caller should wait long for. No I/O."""

from hw_drivers.driver import Board

_PIECE_MS = 128
_SHORTEST_PIECE = 4  # beams. With fewer, IQ would have hardly anything to be coherent with


class Pace:
    def __init__(self) -> None:
        self._board: Board | None = None
        self._max_beams = _SHORTEST_PIECE
        self._least_ms: float | None = None

    def meet(self, board: Board) -> None:
        """Timings outlast a broken link, but not a restart."""
        if board != self._board:
            self._board, self._max_beams = board, board.max_beams
            self._least_ms = None

    @property
    def beam_ms(self) -> float | None:
        """As the board states it, or the least timed, since stalls and short sweeps only add."""
        if self._board and self._board.beam_ms is not None:
            return self._board.beam_ms
        return self._least_ms

    def timed(self, beams: int, seconds: float) -> None:
        # A shorter sweep is mostly the command's own way there and back.
        if beams >= min(_SHORTEST_PIECE, self._max_beams):
            took_ms = 1000 * seconds / beams
            self._least_ms = min(took_ms, self._least_ms or took_ms)

    def piece(self, beams: int) -> int:
        """How many of a sweep's beams go in each command. An untimed board may be slow."""
        size, beam_ms = _SHORTEST_PIECE, self.beam_ms
        if beam_ms is not None and beams * beam_ms <= _PIECE_MS:
            size = beams
        elif beam_ms is not None:
            # Doubling keeps the pieces the same, and so their stored tables, as timings waver.
            while 2 * size * beam_ms <= _PIECE_MS:
                size *= 2
        return min(size, beams, self._max_beams)
