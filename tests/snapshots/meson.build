test(
  'export-confinement',
  executable('test_confinement', 'test_confinement.c', dependencies: [cmocka, fs_transfer, sim_device]),
)
