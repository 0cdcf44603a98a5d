txn_test_support = static_library(
  'txn_test_support',
  'lockers.c',
  'rig.c',
  'schedule.c',
  dependencies: [txn, cmocka],
)

foreach name : ['endurance', 'lock', 'lock_random', 'schedule', 'serial']
  test(
    name,
    executable(name + '_test', name + '_test.c', link_with: txn_test_support, dependencies: [txn, cmocka]),
    suite: 'unit',
    timeout: 300,
  )
endforeach

executable(
  'pactfs_without_read_locks',
  'without_read_locks.c',
  objects: pactfs.extract_all_objects(recursive: false),
  link_args: '-Wl,--wrap=lock_acquire',
  dependencies: pactfs_dependencies,
)
