test(
  'leftovers',
  executable('test_leftovers', 'test_leftovers.c', dependencies: [sim_device, fs, fs_check, cmocka]),
  suite: 'rescue',
)
