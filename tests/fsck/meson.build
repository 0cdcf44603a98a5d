fsck_test_deps = [fs_check, sim_device, cmocka]
specimen = static_library(
  'specimen',
  'specimen.c',
  '../crash/naming.c',
  '../crash/undoing.c',
  dependencies: fsck_test_deps,
)

foreach name : ['damage', 'logic', 'saves', 'cost']
  test(
    'fsck_' + name,
    executable('test_' + name, 'test_' + name + '.c', link_with: specimen, dependencies: fsck_test_deps),
    suite: 'fsck',
    timeout: 300,
  )
endforeach

executable('populate', 'populate.c', link_with: specimen, dependencies: fsck_test_deps)
