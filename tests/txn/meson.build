txn_test_support = static_library(
  'txn_test_support',
  'lockers.c',
  'rig.c',
  'schedule.c',
  dependencies: [txn, cmocka],
)

foreach name : ['lock', 'lock_random', 'schedule', 'serial']
  test(
    name,
    executable(name + '_test', name + '_test.c', link_with: txn_test_support, dependencies: [txn, cmocka]),
    suite: 'unit',
    timeout: 300,
  )
endforeach
