#include "tools/mounts/named.h"

#include <inttypes.h>
#include <pwd.h>
#include <unistd.h>

#include "fs/records/named_items.h"
#include "tools/lib/view_path.h"
#include "tools/mounts/query.h"

int named_error(const struct named_place *named, int err)
{
    const char *name = named_name(named);
    switch (-err) {
    case ENOENT:
        return cli_error("there is no transaction named '%s' on %s; 'pactfs status' lists them",
                         name, named->mount.point);
    case EEXIST:
        return cli_error("there is a transaction named '%s' already; commit or abort it, or choose "
                         "another name",
                         name);
    case EACCES:
    case EPERM:
        return cli_error("the transaction named '%s' is another user's", name);
    case EBUSY:
        return cli_error("'%s' is busy: a command is running in it, or it is being committed; "
                         "'pactfs status' shows that",
                         name);
    case EMFILE:
        return cli_error("there are too many named transactions: a mount holds 4,096, and 256 of a "
                         "user other than its owner; commit or abort some");
    case E2BIG:
        return cli_error("the paths exceed 16 MiB together; name directories above them");
    default:
        return transaction_error(named->mount.point, err);
    }
}

static bool choose(struct named_place *named, const char *name)
{
    if (!named_name_is_valid(name))
        return !cli_error(
            "'%.300s' cannot name a transaction: it takes 1 to 255 bytes, no '/', and "
            "not '.', '..' or a number",
            name);
    if (snprintf(named->view, PATH_MAX, "%s" VIEW_PATH_STEP "%s", named->mount.point, name) <
        PATH_MAX)
        return true;
    return !mount_error(named->mount.point, -ENAMETOOLONG);
}

/* A name, or else the number. To free. */
static char *user_called(uid_t uid)
{
    const struct passwd *user = getpwuid(uid);
    return user ? cli_format("%s", user->pw_name) : cli_format("%u", uid);
}

static bool is_of(const json_t *described, const char *user)
{
    if (!user)
        return json_is_true(json_object_get(described, "own"));
    char *number = cli_format("%" PRIu64, cli_json_number(described, "uid"));
    char *name = user_called((uid_t)cli_json_number(described, "uid"));
    bool matches = !strcmp(user, name) || !strcmp(user, number);
    free(name);
    free(number);
    return matches;
}

/*
 * False unless the chosen one is that user's, or with NULL the caller's. One that the caller cannot
 * see is left for the daemon to refuse.
 */
static bool check_user(const struct named_place *named, const char *user)
{
    json_t *status = mount_report(named->mount.point, PACTFS_QUERY_STATUS);
    const json_t *all = json_object_get(status, "named");
    bool is_meant = status != NULL;
    for (size_t i = 0; i < json_array_size(all); i++) {
        const json_t *each = json_array_get(all, i);
        char *name = cli_json_name(each, "name");
        if (!strcmp(name, named_name(named)) && !is_of(each, user)) {
            char *owner = user_called((uid_t)cli_json_number(each, "uid"));
            is_meant =
                !cli_error("the transaction named '%s' is %s's; to commit or abort another user's, "
                           "call it '%s/%s'",
                           name, owner, owner, name);
            free(owner);
        }
        free(name);
    }
    json_decref(status);
    return is_meant;
}

/* Takes NAME or USER/NAME. */
static bool choose_to_end(struct named_place *named, const char *operand)
{
    const char *slash = strchr(operand, '/');
    char *user = slash ? cli_format("%.*s", (int)(slash - operand), operand) : NULL;
    bool is_chosen = choose(named, slash ? slash + 1 : operand) && check_user(named, user);
    free(user);
    return is_chosen;
}

static bool is_name_or_user_and_name(const char *operand)
{
    const char *slash = strchr(operand, '/');
    return slash ? slash > operand && named_name_is_valid(slash + 1) && access(operand, F_OK)
                 : named_name_is_valid(operand);
}

/* The name in "/.pactfs/txn/NAME", the first `length` bytes of `below`, to free; or NULL. */
static char *name_in(const char *below, size_t length)
{
    size_t step = strlen(VIEW_PATH_STEP);
    char *name = length ? cli_format("%.*s", (int)(length - step), below + step) : NULL;
    if (name && named_name_is_valid(name))
        return name;
    free(name);
    return NULL;
}

bool named_find_mount(const char *dir, struct named_place *named)
{
    size_t into_view;
    *named->view = '\0';
    if (!transaction_find_mount(dir, &named->mount, &into_view))
        return false;
    char *name = name_in(mount_entry_below(&named->mount, named->mount.path), into_view);
    bool is_found = transaction_is_bound(&named->mount) || (into_view && !name)
                        ? !mount_error(dir, -EALREADY)
                        : !name || choose(named, name);
    free(name);
    return is_found;
}

bool named_exists(const struct named_place *named)
{
    return !access(named->view, F_OK);
}

bool named_is_unused(struct named_place *named, const char *name)
{
    return named_name_is_valid(name) && choose(named, name) && !named_exists(named) &&
           errno == ENOENT;
}

static char *pick_running(const char *view, const json_t *ids, uint64_t wanted)
{
    bool is_ambiguous = !wanted && json_array_size(ids) > 1;
    for (size_t i = 0; i < json_array_size(ids); i++) {
        uint64_t id = (uint64_t)json_integer_value(json_array_get(ids, i));
        if (is_ambiguous)
            cli_note("one of several running steps is left out; see 'pactfs diff txn/%" PRIu64 "'",
                     id);
        else if (!wanted || id == wanted)
            return cli_format("%s" VIEW_PATH_STEP "%" PRIu64, view, id);
    }
    return NULL;
}

char *named_find_running(const char *point, const char *within, uint64_t id)
{
    json_t *status = mount_report(point, PACTFS_QUERY_STATUS);
    const json_t *all = json_object_get(status, "named");
    char *found = NULL;
    for (size_t i = 0; !found && i < json_array_size(all); i++) {
        const json_t *each = json_array_get(all, i);
        char *name = cli_json_name(each, "name");
        char *view = cli_format("%s" VIEW_PATH_STEP "%s", point, name);
        if (id || !strcmp(view, within))
            found = pick_running(view, json_object_get(each, "running_ids"), id);
        free(view);
        free(name);
    }
    json_decref(status);
    return found;
}

bool named_choose(struct named_place *named, const char *name)
{
    return choose(named, name) && (named_exists(named) || !named_error(named, -errno));
}

int named_make(struct named_place *named, const char *name, bool is_snapshot)
{
    if (!choose(named, name))
        return -EINVAL;
    struct pactfs_named_request request = {PACTFS_NAMED_CREATE,
                                           is_snapshot ? PACTFS_NAMED_SNAPSHOT : 0, name};
    int err = pactfs_named(named->mount.point, &request);
    if (err == -EEXIST)
        return check_user(named, NULL) ? err : -EPERM;
    if (err)
        named_error(named, err);
    return err;
}

bool named_discard(const struct named_place *named)
{
    struct pactfs_named_request request = {PACTFS_NAMED_DELETE, .name = named_name(named)};
    int err = pactfs_named(named->mount.point, &request);
    return !err || !named_error(named, err);
}

/* By the path's text, so that one which has ended, or is another user's, gets its own message. */
static bool split_view(const char *path, char **dir, char **name)
{
    char *real = realpath(path, NULL);
    const char *whole = real ? real : path;
    const char *below = strstr(whole, VIEW_PATH_STEP);
    *name = below ? name_in(below, view_path_length(below)) : NULL;
    *dir = *name ? cli_format("%.*s/", (int)(below - whole), whole) : NULL;
    free(real);
    return *name != NULL;
}

static bool is_on_pactfs(const char *dir)
{
    struct mount_entry mount;
    return !mount_table_find(dir, &mount) && mount.is_pactfs;
}

/* Whatever was a VIEW before there were names still is one. */
bool named_or_attach(char **operands, struct named_place *named, struct pactfs_txn **txn)
{
    const char *last = operands[operands[1] != NULL];
    int err = operands[1] ? -EINVAL : pactfs_attach(last, txn);
    if (!err)
        return true;
    *txn = NULL;
    if (err == -EPROTONOSUPPORT)
        return !mount_error(last, err);
    char *dir = NULL;
    char *name = NULL;
    bool is_found;
    if (operands[1] || (is_name_or_user_and_name(last) && err != -ESRCH && is_on_pactfs(".")))
        is_found =
            named_find_mount(operands[1] ? operands[0] : ".", named) && choose_to_end(named, last);
    else if (err != -ESRCH && split_view(last, &dir, &name))
        is_found = named_find_mount(dir, named) && choose_to_end(named, name);
    else
        is_found = (*txn = transaction_attach(last)) != NULL;
    free(name);
    free(dir);
    return is_found;
}
