/* Compiles only while the public headers mean what they meant in release 1. Never change a line. */
#include <pactfs.h>

#define PIN(expression, value) _Static_assert((expression) == (value), #expression " has changed")
#define FIELD(type, member, offset, size)       \
    PIN(offsetof(struct type, member), offset); \
    PIN(sizeof(((struct type *)0)->member), size)

PIN(sizeof(struct pactfs_ioc_begin), 96);
FIELD(pactfs_ioc_begin, version, 0, 4);
FIELD(pactfs_ioc_begin, flags, 4, 4);
FIELD(pactfs_ioc_begin, isolation, 8, 4);
FIELD(pactfs_ioc_begin, age, 16, 8);
FIELD(pactfs_ioc_begin, id, 24, 8);
FIELD(pactfs_ioc_begin, label, 32, 64);

PIN(sizeof(struct pactfs_ioc_lock), 8192);
FIELD(pactfs_ioc_lock, version, 0, 4);
FIELD(pactfs_ioc_lock, count, 4, 4);
FIELD(pactfs_ioc_lock, id, 8, 8);
FIELD(pactfs_ioc_lock, paths, 16, 8176);

PIN(sizeof(struct pactfs_ioc_end), 16);
FIELD(pactfs_ioc_end, version, 0, 4);
FIELD(pactfs_ioc_end, id, 8, 8);

PIN(sizeof(struct pactfs_ioc_query), 528);
FIELD(pactfs_ioc_query, version, 0, 4);
FIELD(pactfs_ioc_query, what, 4, 4);
FIELD(pactfs_ioc_query, id, 8, 8);
FIELD(pactfs_ioc_query, name, 16, 256);
FIELD(pactfs_ioc_query, since, 272, 256);

PIN(sizeof(struct pactfs_ioc_read), 16376);
FIELD(pactfs_ioc_read, size, 0, 4);
FIELD(pactfs_ioc_read, data, 8, 16368);

PIN(sizeof(struct pactfs_ioc_snapshot), 264);
FIELD(pactfs_ioc_snapshot, version, 0, 4);
FIELD(pactfs_ioc_snapshot, action, 4, 4);
FIELD(pactfs_ioc_snapshot, name, 8, 256);

PIN(sizeof(struct pactfs_ioc_rescue), 32);
FIELD(pactfs_ioc_rescue, version, 0, 4);
FIELD(pactfs_ioc_rescue, action, 4, 4);
FIELD(pactfs_ioc_rescue, flags, 8, 4);
FIELD(pactfs_ioc_rescue, link, 12, 4);
FIELD(pactfs_ioc_rescue, file, 16, 8);
FIELD(pactfs_ioc_rescue, id, 24, 8);

PIN(sizeof(struct pactfs_ioc_history), 8160);
FIELD(pactfs_ioc_history, version, 0, 4);
FIELD(pactfs_ioc_history, action, 4, 4);
FIELD(pactfs_ioc_history, flags, 8, 4);
FIELD(pactfs_ioc_history, count, 12, 4);
FIELD(pactfs_ioc_history, entry, 16, 8);
FIELD(pactfs_ioc_history, id, 24, 8);
FIELD(pactfs_ioc_history, strings, 32, 8128);

PIN(sizeof(struct pactfs_ioc_paths), 8160);
FIELD(pactfs_ioc_paths, version, 0, 4);
FIELD(pactfs_ioc_paths, count, 4, 4);
FIELD(pactfs_ioc_paths, paths, 8, 8152);

PIN(sizeof(struct pactfs_ioc_savepoint), 24);
FIELD(pactfs_ioc_savepoint, version, 0, 4);
FIELD(pactfs_ioc_savepoint, action, 4, 4);
FIELD(pactfs_ioc_savepoint, id, 8, 8);
FIELD(pactfs_ioc_savepoint, number, 16, 8);

PIN(sizeof(struct pactfs_ioc_named), 280);
FIELD(pactfs_ioc_named, version, 0, 4);
FIELD(pactfs_ioc_named, action, 4, 4);
FIELD(pactfs_ioc_named, flags, 8, 4);
FIELD(pactfs_ioc_named, id, 16, 8);
FIELD(pactfs_ioc_named, name, 24, 256);

PIN(sizeof(struct pactfs_apply_head), 16);
FIELD(pactfs_apply_head, version, 0, 4);
FIELD(pactfs_apply_head, flags, 4, 4);
FIELD(pactfs_apply_head, count, 8, 4);

PIN(sizeof(struct pactfs_apply_step), 16);
FIELD(pactfs_apply_step, action, 0, 4);
FIELD(pactfs_apply_step, mode, 4, 4);
FIELD(pactfs_apply_step, path_size, 8, 4);
FIELD(pactfs_apply_step, data_size, 12, 4);

PIN(PACTFS_IOC_BEGIN, _IOWR(0xe9, 1, char[96]));
#if _IOC_SIZEBITS == 13 && !defined(__sparc__)
PIN(PACTFS_IOC_LOCK, _IOW(0xe9, 2, char[8184]));
#else
PIN(PACTFS_IOC_LOCK, _IOW(0xe9, 2, char[8192]));
#endif
PIN(PACTFS_IOC_COMMIT, _IOW(0xe9, 3, char[16]));
PIN(PACTFS_IOC_ABORT, _IOW(0xe9, 4, char[16]));
PIN(PACTFS_IOC_SYNC, _IO(0xe9, 5));
PIN(PACTFS_IOC_QUERY, _IOW(0xe9, 6, char[528]));
PIN(PACTFS_IOC_READ, _IOR(0xe9, 7, char[16376]));
PIN(PACTFS_IOC_SNAPSHOT, _IOW(0xe9, 8, char[264]));
PIN(PACTFS_IOC_RESCUE, _IOW(0xe9, 9, char[32]));
PIN(PACTFS_IOC_HISTORY, _IOW(0xe9, 10, char[8160]));
PIN(PACTFS_IOC_PATHS, _IOW(0xe9, 11, char[8160]));
PIN(PACTFS_IOC_SAVEPOINT, _IOWR(0xe9, 12, char[24]));
PIN(PACTFS_IOC_NAMED, _IOW(0xe9, 13, char[280]));
PIN(PACTFS_IOC_VACATE, _IOW(0xe9, 14, char[16]));

PIN(PACTFS_IOCTL_VERSION, 1);
PIN(PACTFS_DETACHED, 1);
PIN(PACTFS_READ_ONLY, 2);
PIN(PACTFS_OPTIMISTIC, 4);
PIN(PACTFS_SERIALIZABLE, 0);
PIN(PACTFS_SNAPSHOT, 1);
PIN(PACTFS_REPEATABLE_READ, 2);
PIN(PACTFS_READ_COMMITTED, 3);
PIN(PACTFS_LOCK_SHARED, 0x53);
PIN(PACTFS_LOCK_EXCLUSIVE, 0x58);
PIN(PACTFS_QUERY_STATUS, 1);
PIN(PACTFS_QUERY_LOCKS, 2);
PIN(PACTFS_QUERY_TRANSACTION, 3);
PIN(PACTFS_QUERY_CHANGES, 4);
PIN(PACTFS_QUERY_SNAPSHOTS, 5);
PIN(PACTFS_QUERY_BACKUP, 6);
PIN(PACTFS_SNAPSHOT_CREATE, 1);
PIN(PACTFS_SNAPSHOT_DELETE, 2);
PIN(PACTFS_SNAPSHOT_RESTORE, 3);
PIN(PACTFS_QUERY_RESCUED, 8);
PIN(PACTFS_RESCUE_APPLY, 1);
PIN(PACTFS_RESCUE_DISCARD, 2);
PIN(PACTFS_RESCUE_FORCE, 1);
PIN(PACTFS_RECORDED, 0x800);
PIN(PACTFS_HISTORY_LIST, 1);
PIN(PACTFS_HISTORY_SHOW, 2);
PIN(PACTFS_HISTORY_UNDO, 3);
PIN(PACTFS_HISTORY_REDO, 4);
PIN(PACTFS_HISTORY_FORGET, 5);
PIN(PACTFS_HISTORY_FORGET_ALL, 6);
PIN(PACTFS_HISTORY_RECORD, 7);
PIN(PACTFS_HISTORY_NEXT_UNDO, 1);
PIN(PACTFS_HISTORY_NEXT_REDO, 2);
PIN(PACTFS_NESTED, 0x1000);
PIN(PACTFS_QUERY_TOKEN, 10);
PIN(PACTFS_QUERY_DIFFERENCES, 11);
PIN(PACTFS_SAVEPOINT_SET, 1);
PIN(PACTFS_SAVEPOINT_ROLLBACK, 2);
PIN(PACTFS_SAVEPOINT_RELEASE, 3);
PIN(PACTFS_SAVEPOINT_KEEP_ONLY, 4);
PIN(PACTFS_NAMED_CREATE, 1);
PIN(PACTFS_NAMED_DELETE, 2);
PIN(PACTFS_NAMED_MERGE, 3);
PIN(PACTFS_NAMED_SNAPSHOT, 1);
PIN(PACTFS_NAMED_EXCEPT, 2);
PIN(PACTFS_NAMED_FORCE, 4);
PIN(PACTFS_WARM, 0x2000);
PIN(PACTFS_APPLY_WRITE, 1);
PIN(PACTFS_APPLY_MKDIR, 2);
PIN(PACTFS_APPLY_RENAME, 3);
PIN(PACTFS_APPLY_REMOVE, 4);
PIN(PACTFS_APPLY_IF_ABSENT, 5);
PIN(PACTFS_APPLY_IF_UNCHANGED, 6);

#define WORD sizeof(void *)

PIN(sizeof(struct pactfs_lock), 2 * WORD);
FIELD(pactfs_lock, mode, WORD, 4);
FIELD(pactfs_options, flags, 0, 4);
FIELD(pactfs_options, isolation, 4, 4);
FIELD(pactfs_options, age, 8, 8);
PIN(offsetof(struct pactfs_options, label), 16);
PIN(offsetof(struct pactfs_options, locks), 16 + WORD);
FIELD(pactfs_options, lock_count, 16 + 2 * WORD, WORD);
FIELD(pactfs_history_request, action, 0, 4);
FIELD(pactfs_history_request, flags, 4, 4);
FIELD(pactfs_history_request, entry, 8, 8);
FIELD(pactfs_history_request, id, 16, 8);
PIN(offsetof(struct pactfs_history_request, strings), 24);
FIELD(pactfs_history_request, count, 24 + WORD, WORD);
FIELD(pactfs_named_request, action, 0, 4);
FIELD(pactfs_named_request, flags, 4, 4);
PIN(offsetof(struct pactfs_named_request, name), 8);
PIN(offsetof(struct pactfs_named_request, paths), offsetof(struct pactfs_named_request, id) + 8);
FIELD(pactfs_named_request, count, offsetof(struct pactfs_named_request, paths) + WORD, WORD);
FIELD(pactfs_options, job, 16 + 3 * WORD + (WORD == 4 && _Alignof(uint64_t) == 8 ? 4 : 0), 8);
PIN(sizeof(struct pactfs_step), 8 + 4 * WORD);
FIELD(pactfs_step, action, 0, 4);
FIELD(pactfs_step, mode, 4, 4);
PIN(offsetof(struct pactfs_step, path), 8);
PIN(offsetof(struct pactfs_step, data), 8 + WORD);
FIELD(pactfs_step, size, 8 + 2 * WORD, WORD);
