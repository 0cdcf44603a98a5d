sim_device = declare_dependency(
  link_with: static_library('sim_device', 'sim_device.c', dependencies: pager),
  dependencies: pager,
)

# Random work, the model of what it should leave, and the judge of what a crash does leave.
workload_deps = [sim_device, fs, fs_check]
workload = declare_dependency(
  link_with: static_library(
    'workload',
    'actor.c',
    'applying.c',
    'entries.c',
    'inventory.c',
    'lasting.c',
    'model.c',
    'naming.c',
    'powercut.c',
    'steps.c',
    'turns.c',
    'undoing.c',
    'workload.c',
    dependencies: workload_deps,
  ),
  sources: files('kept.c', 'replay.c'),
  link_args: ['-Wl,--wrap=getentropy,--wrap=clock_gettime,--wrap=save_put,--wrap=save_erase'],
  dependencies: workload_deps,
)

crash_programs = {
  'simulate': {'args': [get_option('b_sanitize') == 'none' ? '12000' : '3000']},
  'sweep': {
    'args': [get_option('b_sanitize') == 'none' ? '2' : '1'],
    'wraps': ['malloc', 'calloc', 'strdup', 'reallocarray', 'free', 'share_drop', 'branch_free'],
  },
  'test_cases': {},
  'test_sabotage': {
    'suite': ['crash', 'sabotage'],
    'wraps': [
      'branch_free',
      'content_write',
      'log_write',
      'mark_commit',
      'named_after_commit',
      'reclaim_checkpoint_done',
      'reclaim_data',
      'redo_room_avoid',
      'root_write',
      'save_begin_change',
      'save_put_map',
      'save_release',
      'share_add',
      'share_adopt',
      'spacemap_save',
    ],
  },
}

foreach name, how : crash_programs
  wraps = []
  foreach function : how.get('wraps', [])
    wraps += '-Wl,--wrap=' + function
  endforeach
  test(
    name,
    executable(name, name + '.c', link_args: wraps, dependencies: [workload, cmocka]),
    args: how.get('args', []),
    suite: how.get('suite', 'crash'),
    timeout: 600,
  )
endforeach
