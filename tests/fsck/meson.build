fsck_test_deps = [fs_check, sim_device, cmocka]
specimen = static_library(
  'specimen',
  'specimen.c',
  '../crash/naming.c',
  '../crash/undoing.c',
  dependencies: fsck_test_deps,
)

stride = get_option('b_sanitize') == 'none' ? '1' : '7'
foreach name : ['damage', 'every_page', 'logic', 'saves', 'cost']
  test(
    'fsck_' + name,
    executable(
      'test_' + name,
      'test_' + name + '.c',
      '../crash/replay.c',
      link_args: '-Wl,--wrap=getentropy,--wrap=clock_gettime',
      link_with: specimen,
      dependencies: fsck_test_deps,
    ),
    args: name == 'every_page' ? [stride] : [],
    suite: name in ['damage', 'every_page'] ? ['fsck', 'damage'] : 'fsck',
    timeout: 300,
  )
endforeach

executable('populate', 'populate.c', link_with: specimen, dependencies: fsck_test_deps)
executable('cut_upgrade', 'cut_upgrade.c', link_with: specimen, dependencies: fsck_test_deps)
