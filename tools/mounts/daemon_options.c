/* The options of a mount. */
#include <sys/mount.h>
#include <unistd.h>

#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "tools/images/create.h"
#include "tools/mounts/daemon.h"

#define BLANKS " \t\r"
#define POLL_MICROSECONDS_MAX 100000

/* As in libfuse. */
#define KERNEL_FLAGS_DEFAULT (MS_NOSUID | MS_NODEV)

static const struct {
    unsigned long flag;
    const char *on, *off;
} kernel_switches[] = {
    {MS_NOSUID, "nosuid", "suid"},     {MS_NODEV, "nodev", "dev"},
    {MS_NOEXEC, "noexec", "exec"},     {MS_NOATIME, "noatime", "atime"},
    {MS_SYNCHRONOUS, "sync", "async"}, {MS_NOSYMFOLLOW, "nosymfollow", "symfollow"},
};

/* These speak to mount(8) and the init system, or ask for what happens anyway. */
static const char *const without_effect[] = {
    "defaults",      "auto",       "noauto",     "nofail",      "_netdev",
    "user",          "users",      "nouser",     "owner",       "group",
    "comment",       "relatime",   "norelatime", "nodiratime",  "diratime",
    "lazytime",      "nolazytime", "silent",     "strictatime", "default_permissions",
    "nostrictatime", "loud",       "iversion",   "noiversion",  "mand",
    "nomand",        "acl",        "user_xattr", "seclabel",    "helper",
    "uhelper",       "nousers",    "noowner",    "nogroup",
};

static const char *const labels[] = {"context", "fscontext", "defcontext", "rootcontext"};

enum setting {
    SET_SESSIONS,
    SET_SCHEDULER,
    SET_DEADLOCK,
    SET_READ_LOCKS,
    SET_LOCK_TIMEOUT,
    SET_STOP_TIMEOUT,
    SET_COMMIT_INTERVAL,
    SET_MAX_SESSION,
    SET_MAX_APPEND,
    SET_SAVE_INTERVAL,
    SET_KEEP_RESCUED,
    SET_CACHE_SIZE,
    SET_MAX_SIZE,
    SET_POLL,
    SET_NOTIFY,
    SET_HISTORY,
    SET_HISTORY_AGE,
    SET_HISTORY_SIZE,
    SET_SETUID,
    SET_DEVICES,
};

static const char *const settings[] = {
    [SET_SESSIONS] = "sessions",
    [SET_SCHEDULER] = "scheduler",
    [SET_DEADLOCK] = "deadlock",
    [SET_READ_LOCKS] = "read_locks",
    [SET_LOCK_TIMEOUT] = "lock_timeout",
    [SET_STOP_TIMEOUT] = "stop_timeout",
    [SET_COMMIT_INTERVAL] = "commit_interval",
    [SET_MAX_SESSION] = "max_session",
    [SET_MAX_APPEND] = "max_append",
    [SET_SAVE_INTERVAL] = "save_interval",
    [SET_KEEP_RESCUED] = "keep_rescued",
    [SET_CACHE_SIZE] = "cache_size",
    [SET_MAX_SIZE] = "max_size",
    [SET_POLL] = "poll",
    [SET_NOTIFY] = "notify",
    [SET_HISTORY] = "history",
    [SET_HISTORY_AGE] = "history_age",
    [SET_HISTORY_SIZE] = "history_size",
    [SET_SETUID] = "setuid",
    [SET_DEVICES] = "devices",
};

static void set_flag(unsigned long *flags, unsigned long flag, bool on)
{
    *flags = on ? *flags | flag : *flags & ~flag;
}

/* Whoever writes 7 means days, and seven seconds would throw away what was to be kept. */
static uint64_t parse_age(const struct cli_syntax *syntax, const char *name, const char *value)
{
    uint64_t age = cli_nanoseconds(syntax, name, value);
    if (age && !value[strspn(value, "0123456789. ")])
        cli_usage(syntax, "%s: '%s' needs a unit: s, m, h or d, as in %s=7d", name, value, name);
    return age;
}

static void apply_setting(const struct cli_syntax *syntax, enum setting setting, const char *value,
                          struct daemon_options *options)
{
    static const char *const sessions[] = {"shared", "strict", NULL};
    static const char *const read_locks[] = {"yield", "firm", NULL};
    static const char *const answers[] = {"yes", "no", NULL};
    const char *name = settings[setting];
    options->has_settings |= setting != SET_SETUID && setting != SET_DEVICES;
    switch (setting) {
    case SET_SESSIONS:
        options->server.strict = cli_choice(syntax, name, value, sessions) != 0;
        break;
    case SET_SCHEDULER:
        options->fs.scheduling = cli_choice(syntax, name, value, txn_scheduling_names);
        break;
    case SET_DEADLOCK:
        options->fs.deadlock = cli_choice(syntax, name, value, txn_deadlock_names);
        break;
    case SET_READ_LOCKS:
        options->fs.firm_reads = cli_choice(syntax, name, value, read_locks) != 0;
        break;
    case SET_LOCK_TIMEOUT:
        options->server.lock_timeout = cli_nanoseconds(syntax, name, value);
        break;
    case SET_STOP_TIMEOUT:
        options->server.stop_timeout = cli_nanoseconds(syntax, name, value);
        break;
    case SET_COMMIT_INTERVAL:
        options->server.commit_interval = cli_nanoseconds(syntax, name, value);
        break;
    case SET_MAX_SESSION:
        options->server.timers.max_session = cli_nanoseconds(syntax, name, value);
        break;
    case SET_MAX_APPEND:
        options->server.timers.max_append = cli_nanoseconds(syntax, name, value);
        break;
    case SET_SAVE_INTERVAL:
        options->server.timers.save_interval = cli_nanoseconds(syntax, name, value);
        break;
    case SET_KEEP_RESCUED:
        options->server.timers.keep_rescued = parse_age(syntax, name, value);
        break;
    case SET_CACHE_SIZE:
        options->fs.store.cache_bytes = cli_size(syntax, name, value);
        if (options->fs.store.cache_bytes < STORE_CACHE_MIN)
            cli_usage(syntax, "%s: '%s' is less than 256 KiB; a bare number is bytes", name, value);
        break;
    case SET_MAX_SIZE:
        options->fs.store.max_bytes = image_parse_limit(syntax, name, value);
        break;
    case SET_NOTIFY:
        options->server.notify = cli_choice(syntax, name, value, answers) == 0;
        break;
    case SET_HISTORY:
        options->fs.history.mode = cli_choice(syntax, name, value, history_mode_names);
        break;
    case SET_HISTORY_AGE:
        options->fs.history.age = parse_age(syntax, name, value);
        break;
    case SET_HISTORY_SIZE:
        options->fs.history.bytes = cli_size(syntax, name, value);
        if (options->fs.history.bytes < HISTORY_BYTES_MIN)
            cli_usage(syntax, "%s: '%s' is less than 64 KiB; for none, use history=off", name,
                      value);
        break;
    case SET_SETUID: /* mount(8) takes suid and dev for the default, and passes neither on */
    case SET_DEVICES:
        options->stated |= setting == SET_SETUID ? MS_NOSUID : MS_NODEV;
        set_flag(&options->lifted, setting == SET_SETUID ? MS_NOSUID : MS_NODEV,
                 cli_choice(syntax, name, value, answers) == 0);
        break;
    case SET_POLL:
        options->server.poll = cli_number(syntax, name, value, POLL_MICROSECONDS_MAX) * MICROSECOND;
        break;
    }
}

static bool is_named(struct cli_guess *guess, const char *name)
{
    cli_guess_offer(guess, name);
    return !strcmp(guess->typed, name);
}

static bool apply_switch(struct cli_guess *guess, struct daemon_options *options)
{
    for (size_t i = 0; i < COUNT_OF(kernel_switches); i++) {
        bool on = is_named(guess, kernel_switches[i].on);
        if (!on && !is_named(guess, kernel_switches[i].off))
            continue;
        options->stated |= kernel_switches[i].flag;
        set_flag(&options->imposed, kernel_switches[i].flag, on);
        set_flag(&options->lifted, kernel_switches[i].flag, !on);
        return true;
    }
    if (is_named(guess, "ro") || is_named(guess, "rw"))
        options->fs.store.read_only = !strcmp(guess->typed, "ro");
    else if (is_named(guess, "allow_other"))
        options->server.allow_other = true;
    else if (is_named(guess, "dirsync"))
        options->imposed |= MS_DIRSYNC;
    else if (!strcmp(guess->typed, "remount"))
        options->remount = true;
    else
        return false;
    return true;
}

/* Like mount(8), it drops these where there is no SELinux. They are escaped for libfuse. */
static void add_label(const struct cli_syntax *syntax, const char *name, const char *value,
                      struct daemon_options *options)
{
    if (!value || strchr(value, '\\') ||
        strlen(options->labels) + strlen(name) + 2 * strlen(value) + 3 > DAEMON_LABELS_MAX)
        cli_usage(syntax, "the mount option %s needs a security context, as %s=CONTEXT", name,
                  name);
    if (access("/sys/fs/selinux/enforce", F_OK))
        return;
    char *out = options->labels + strlen(options->labels);
    for (out += sprintf(out, ",%s=", name); *value; *out++ = *value++)
        if (*value == ',')
            *out++ = '\\';
    *out = '\0';
}

/* Returns false for an option that is not known. */
static bool apply_option(const struct cli_syntax *syntax, struct cli_guess *guess,
                         const char *value, struct daemon_options *options)
{
    const char *name = guess->typed;
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (!is_named(guess, settings[i]))
            continue;
        if (!value)
            cli_usage(syntax, "the mount option %s needs a value, as %s=VALUE", name, name);
        apply_setting(syntax, i, value, options);
        return true;
    }
    for (size_t i = 0; i < COUNT_OF(labels); i++) {
        if (!is_named(guess, labels[i]))
            continue;
        add_label(syntax, name, value, options);
        return true;
    }
    if (apply_switch(guess, options)) {
        if (value)
            cli_usage(syntax, "the mount option %s takes no value", name);
        return true;
    }
    for (size_t i = 0; i < COUNT_OF(without_effect); i++) {
        if (is_named(guess, without_effect[i]))
            return true;
    }
    return !*name || !strncasecmp(name, "x-", 2);
}

static char *trim(char *text)
{
    text += strspn(text, BLANKS);
    for (char *end = text + strlen(text); end > text && strchr(BLANKS, end[-1]);)
        *--end = '\0';
    return text;
}

/* As strsep(), but a comma between double quotes belongs to the value. */
static char *take_option(char **rest)
{
    char *option = *rest;
    char *end = option;
    for (bool is_quoted = false; *end && (is_quoted || *end != ','); end++)
        is_quoted ^= *end == '"' && (is_quoted || strchr(end + 1, '"'));
    *rest = *end ? end + 1 : NULL;
    *end = '\0';
    return option;
}

/* Returns a complaint about the first option that is unknown, or NULL. */
static char *apply_list(const struct cli_syntax *syntax, const char *list,
                        struct daemon_options *options)
{
    char *copy = cli_format("%s", list);
    char *complaint = NULL;
    for (char *rest = copy; rest;) {
        char *value = take_option(&rest);
        struct cli_guess guess = {.typed = trim(strsep(&value, "="))};
        if (apply_option(syntax, &guess, value ? trim(value) : NULL, options) || complaint)
            continue;
        complaint = guess.best ? cli_format("unknown mount option '%s'; did you mean '%s'?",
                                            guess.typed, guess.best)
                               : cli_format("unknown mount option '%s'", guess.typed);
    }
    free(copy);
    return complaint;
}

void daemon_parse_options(const struct cli_syntax *syntax, const struct cli_strings *lists,
                          bool ignore_unknown, struct daemon_options *options)
{
    options->server.commit_interval = SECOND;
    options->server.lock_timeout = 30 * SECOND;
    options->server.stop_timeout = 10 * SECOND;
    options->server.notify = true;
    options->server.poll = SERVER_POLL_DEFAULT;
    options->server.timers.save_interval = SAVE_INTERVAL_DEFAULT;
    options->server.timers.max_append = MAX_APPEND_DEFAULT;
    options->fs.history.age = HISTORY_AGE_DEFAULT;
    for (size_t i = 0; i < lists->list.count; i++) {
        char *complaint = apply_list(syntax, lists->list.at[i], options);
        if (complaint && !ignore_unknown && !options->remount)
            cli_usage(syntax, "%s", complaint);
        free(complaint);
    }
    if (options->imposed & MS_DIRSYNC)
        options->server.commit_interval = 0;
    options->fs.commits_appends = options->server.timers.max_append != 0;
    if (options->fs.store.read_only && options->fs.store.max_bytes && !options->remount)
        cli_usage(syntax, "max_size changes the image, so it cannot go with ro");
}

unsigned long daemon_kernel_flags(const struct daemon_options *options)
{
    return (KERNEL_FLAGS_DEFAULT & ~options->lifted) | options->imposed |
           (options->fs.store.read_only ? MS_RDONLY : 0);
}

char *daemon_kernel_options(const struct daemon_options *options)
{
    char *text = cli_format("%s%s%s%s", options->fs.store.read_only ? "ro" : "rw",
                            options->server.allow_other ? ",allow_other" : "",
                            options->imposed & MS_DIRSYNC ? ",dirsync" : "", options->labels);
    for (size_t i = 0; i < COUNT_OF(kernel_switches); i++) {
        bool on = daemon_kernel_flags(options) & kernel_switches[i].flag;
        if (on == ((KERNEL_FLAGS_DEFAULT & kernel_switches[i].flag) != 0) ||
            kernel_switches[i].flag == MS_NOSYMFOLLOW)
            continue;
        char *longer =
            cli_format("%s,%s", text, on ? kernel_switches[i].on : kernel_switches[i].off);
        free(text);
        text = longer;
    }
    return text;
}
