fs_control_sources = files(
  'batch_request.c',
  'ioctl_request.c',
  'report.c',
  'report_history.c',
  'report_rescued.c',
  'report_scrub.c',
  'report_source.c',
)

fs_control = declare_dependency(
  link_with: static_library('fs_control', fs_control_sources, dependencies: [fs, fs_check, jansson]),
  dependencies: [fs, fs_check, jansson],
)
