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
    suite: name == 'serial' ? ['unit', 'serial'] : 'unit',
    timeout: 300,
  )
endforeach

wrong_daemons = {
  'borrowed_reads': 'txn_borrow_reads',
  'overtaking_check': 'overtaking_validate',
  'read_locks': 'lock_acquire',
}
foreach name, function : wrong_daemons
  executable(
    'pactfs_without_' + name,
    'without_' + name + '.c',
    objects: pactfs.extract_all_objects(recursive: false),
    link_args: '-Wl,--wrap=' + function,
    dependencies: pactfs_dependencies,
  )
endforeach
