specimen_deps = [fs_control, workload, fs_transfer]
specimen = declare_dependency(
  link_with: static_library('specimen', 'forge.c', 'specimen.c', dependencies: specimen_deps),
  dependencies: specimen_deps,
)

test(
  'hostile',
  executable(
    'test_hostile',
    'test_hostile.c',
    link_args: ['-Wl,--wrap=checksum,--wrap=malloc,--wrap=calloc'],
    dependencies: [specimen, cmocka],
  ),
  suite: 'fuzz',
  timeout: 120,
)

# Every build compiles the targets; only the one that ./run sets up can link them.
foreach name : ['apply', 'image', 'ioctl', 'log', 'stream']
  sources = ['fuzz_' + name + '.c', 'target.c']
  if '-fsanitize=fuzzer-no-link' in get_option('c_args')
    wraps = name == 'stream' ? ['-Wl,--wrap=new_image_device,--wrap=new_image_overwrites,--wrap=new_image_is'] : []
    executable('fuzz_' + name, sources, link_args: ['-fsanitize=fuzzer', wraps], dependencies: specimen)
  else
    static_library('fuzz_' + name, sources, dependencies: specimen)
  endif
endforeach
