fs_control_sources = files(
  'report.c',
  'report_rescued.c',
  'request.c',
)

fs_control = declare_dependency(
  link_with: static_library('fs_control', fs_control_sources, dependencies: [fs, jansson]),
  dependencies: [fs, jansson],
)
