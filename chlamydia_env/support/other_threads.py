"""Whether a change could be another thread's doing."""

import sys
import threading
import time


class OtherThreads:
    """The Python threads that are there when this is made. A notebook has several idle ones."""

    def __init__(self) -> None:
        own = threading.current_thread()
        self._threads = [thread for thread in threading.enumerate() if thread is not own]
        self._times = self._processor_times()

    def have_run(self) -> bool:
        """Since then. Where the system does not tell, any thread may have."""
        return None in self._times or self._processor_times() != self._times

    def _processor_times(self) -> list[int | None]:
        return [_processor_time(thread.native_id) for thread in self._threads]


def _processor_time(native_id: int | None) -> int | None:
    if sys.platform != "linux" or native_id is None:
        return None
    try:  # the clock that pthread_getcpuclockid gives, which can crash if the thread has just ended
        return time.clock_gettime_ns(~native_id << 3 | 6)
    except OSError:
        return None
