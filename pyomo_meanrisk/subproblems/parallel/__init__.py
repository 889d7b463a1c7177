"""The clock of a run, its worker threads and its MPI ranks.

Everything that steers a run reads the time from its `Clock`. Real time from the `time` module is
right only for waiting on threads, MPI messages and signals. Those waits must pass in real seconds,
even on a clock that counts work.
"""
