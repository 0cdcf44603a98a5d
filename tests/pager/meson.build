pager_test_deps = [sim_device, cmocka]
pager_rig = static_library('pager_rig', 'rig.c', dependencies: pager_test_deps)

foreach name : ['minmax', 'recovery', 'share', 'snapshot', 'space', 'table', 'tree']
  test(
    name,
    executable(
      'test_' + name,
      'test_' + name + '.c',
      link_with: pager_rig,
      dependencies: pager_test_deps,
    ),
    suite: 'pager',
    timeout: 300,
  )
endforeach
