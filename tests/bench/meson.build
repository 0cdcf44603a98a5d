# Nothing else needs SQLite, so without it only the benchmark is left out.
sqlite = dependency('sqlite3', required: false, disabler: true)

executable(
  'pactfs-workload',
  'workload/atomic.c',
  'workload/blobs.c',
  'workload/contents.c',
  'workload/latencies.c',
  'workload/main.c',
  'workload/plain.c',
  dependencies: [client, sqlite, threads],
)
