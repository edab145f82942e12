//! `ids repair`: settles every dispute between this node and the id file.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use foldhash::HashSet;

use super::belongings::{self, Belongings, Reowning};
use super::granting_files::GrantingFiles;
use super::id_file::{IdFile, TakenBack, keep_damaged_file};
use super::publish::follows_changes;
use super::refresh::{change_ids, read, refresh};
use super::repair_plan::{Move, Plan, Scope, decide, note_different};
use super::restore::admit_ids;
use super::{Report, ids};
use crate::format::id_map::{EVERYONE, State};
use crate::format::user_cfg::{User, UserCfg};
use crate::names::{self, PAM_REALM, PVE_REALM};
use crate::store::{File, Loss};
use crate::system::{cron, processes};
use crate::{Error, Result, Store};

/// A repair that is planned, and has changed nothing yet.
pub struct Repair<'a> {
    store: &'a Store,
    different: Vec<String>,
    /// The files that the node has seen, and that this cluster shows no sign of having had.
    never_there: Vec<File<'static>>,
    plan: Plan,
    belongings: Belongings,
    found: Reowning,
    /// `None` for directories that are only being tried out.
    lock: Option<fs::File>,
}

impl<'a> Repair<'a> {
    /// `different` are the names that now stand for other people. `also` are further directories with users' files.
    pub fn plan(store: &'a Store, different: Vec<String>, also: &[&str]) -> Result<Self> {
        store.check_mounted()?;
        if !follows_changes(store) {
            let directory = store.config_dir().display();
            return Err(Error::invalid(format_args!("this node's accounts do not come from {directory}")));
        }
        let lock = belongings::may_be_changed_by(store).then(belongings::lock).transpose()?;
        let (settings, cfg, mut id_file) = read(store)?;
        let plan = decide(store, (&mut id_file, &settings, &cfg), &different)?;
        check_no_rule_names_an_id(&plan.moves)?;
        let also = also.iter().map(|path| real_directory(Path::new(path))).collect::<Result<_>>()?;
        let belongings = Belongings::new(store, &id_file, also);
        let found = belongings.count(&plan.moves)?;
        let never_there =
            [File::Tfa, File::Domains].into_iter().filter(|&file| was_never_there(store, &cfg, file));
        Ok(Self { store, different, never_there: never_there.collect(), plan, belongings, found, lock })
    }

    /// What it would do, in sentences. Nothing, if there is nothing to repair.
    pub fn steps(&self) -> Vec<String> {
        let given_up = self.never_there.iter().map(|&file| {
            format!(
                "This node stops expecting {}, which these users do not need.",
                self.store.path(file).display()
            )
        });
        let made_anew = self.plan.fault.iter().map(|fault| format!("The id file is made anew: {fault}."));
        let taken_back = self.plan.taken_back.iter().map(describe_taken_back);
        let running = processes::count_by_id();
        let moves = self.plan.moves.iter().map(|one| self.describe(one, &running));
        given_up.chain(made_anew).chain(taken_back).chain(moves).collect()
    }

    fn describe(&self, one: &Move, running: &BTreeMap<u32, usize>) -> String {
        let Move { name, from, via, to, .. } = one;
        let (name, files) = (ids::described(name), self.found.count_for(one));
        if to.is_none() && from == via {
            return format!("The id {from} stays retired for {name}.");
        }
        let what = match &one.scope {
            Scope::Everything => format!("The files ({files}) and keys of {name}"),
            Scope::Home(home) => format!("The files ({files}) of {name} in {}", home.display()),
            Scope::Keys => format!("The keys of {name}"),
        };
        let goal = to.map_or_else(|| format!("the retired id {via}"), |to| format!("the id {to}"));
        let mut text = format!("{what} go from the id {from} to {goal}.");
        if let Some(count) = running.get(from).filter(|_| one.scope == Scope::Everything) {
            text += &format!(" The processes ({count}) that have {from} are ended.");
        }
        if let Some(rival) = &one.rival {
            text += &format!(" {from} is left to {}.", ids::described(rival));
        }
        text
    }

    /// The mounts that it passes over.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let mounts = self.found.mounts.iter().map(|mount| mount.display());
        mounts.map(|mount| format!("{mount} is a mount, whose files keep their ids unless --also names it"))
    }

    /// Whoever is in dispute has no account here until their part is done, so a repair that fails can be run again.
    pub fn apply(self, now: i64) -> Result<Report> {
        let (store, moves) = (self.store, &self.plan.moves);
        if self.lock.is_none() {
            return Err(Error::invalid(
                "a repair changes this node's files and processes, so other directories work only with --dry-run",
            ));
        }
        self.never_there.iter().try_for_each(|&file| store.stop_expecting(file))?;
        let (_, published) = change_ids(store, now, |id_file, settings, cfg| {
            if decide(store, (id_file, settings, cfg), &self.different)? != self.plan {
                return Err(Error::invalid("the users or their ids have changed meanwhile; run this again"));
            }
            if self.plan.fault.is_some() {
                keep_damaged_file(store)?;
            }
            note_different(store, &self.plan.different)
        })?;
        published?;

        let leaving = || moves.iter().filter(|one| one.from != one.via);
        let arriving = || moves.iter().filter_map(|one| Some((one, one.to?)));
        let changing = moves.iter().filter(|one| one.from != one.via || one.to.is_some());
        let ended: Vec<_> =
            changing.filter(|one| one.scope == Scope::Everything).map(|one| one.from).collect();
        processes::end_all_with(&ended)?;
        self.belongings.take_away(leaving())?;
        // Something may have started a process from one of those files meanwhile.
        processes::end_all_with(&ended)?;
        self.record(now, |id_file| {
            for one in leaving() {
                move_keys_and_shell(store, &one.name, one.from, one.via)?;
                if id_file.known.name_of(one.from) == Some(&one.name) {
                    id_file.known.settle(one.from);
                }
            }
            Ok(())
        })?;

        self.belongings.hand_over(arriving().map(|(one, to)| (one.via, to)).collect())?;
        // cron must drop the old uids before their names may run jobs again, and then find the new ones.
        let rouse_cron = || (!ended.is_empty()).then(cron::have_tables_read_again);
        rouse_cron();
        self.record(now, |id_file| {
            arriving().try_for_each(|(one, to)| move_keys_and_shell(store, &one.name, one.via, to))?;
            moves.iter().for_each(|one| settle(id_file, one));
            Ok(())
        })?;
        note_different(store, &HashSet::default())?;
        let same_people = arriving().filter(|(one, _)| one.scope == Scope::Everything).map(|(_, to)| to);
        admit_ids(store, same_people.chain(self.plan.taken_back.iter().map(|taken| taken.id)))?;
        rouse_cron();
        refresh(store, now)
    }

    fn record(&self, now: i64, change: impl FnOnce(&mut IdFile) -> Result<()>) -> Result<()> {
        change_ids(self.store, now, |id_file, _, _| change(id_file))?.1.map(drop)
    }
}

fn describe_taken_back(TakenBack { name, id, replaced }: &TakenBack) -> String {
    let mut text = format!("The id {id} goes back to {}.", ids::described(name));
    if let Some(earlier) = replaced.filter(|_| names::is_user_id(name)) {
        text += &format!(
            " After a restore, the password may be that of the name's earlier holder, who had {earlier}: \
             set a new one, or keep the two apart with `--different {}`.",
            name.escape_debug()
        );
    }
    text
}

fn move_keys_and_shell(store: &Store, user_id: &str, from: u32, to: u32) -> Result<()> {
    store.move_keys(user_id, from, to)?;
    let mut shells = store.user_shells()?;
    let Some(choice) = shells.set(from, user_id, None) else { return Ok(()) };
    // The user's own older choice must not lift a restriction.
    if shells.get(to, user_id).is_none_or(|there| there.is_own && !choice.is_own) {
        shells.set(to, user_id, Some(choice));
    }
    store.write(File::Shells, &shells.to_bytes())
}

/// A retired id makes whoever has the name, now or later, a new holder who inherits nothing.
fn settle(id_file: &mut IdFile, one: &Move) {
    id_file.known.settle(one.via);
    id_file.recent.forget(one.via);
    let state = if one.to.is_some() || one.name == EVERYONE { State::Replaced } else { State::Retired };
    let entry = id_file.map.entries.iter_mut().find(|entry| entry.id == one.via && entry.name == one.name);
    if let Some(entry) = entry.filter(|entry| !entry.state.is_current() && entry.state != state) {
        (entry.state, id_file.is_changed) = (state, true);
    }
}

/// A cluster has neither file until somebody enrols a factor, or adds a realm.
fn was_never_there(store: &Store, cfg: &UserCfg, file: File<'_>) -> bool {
    let is_built_in = |id: &str| matches!(names::split_user_id(id), Some((_, PAM_REALM | PVE_REALM)));
    let is_needed = match file {
        File::Tfa => cfg.users.values().any(User::has_factor_marker),
        _ => !cfg.users.keys().all(|id| is_built_in(id)),
    };
    !is_needed && store.version(file).is_err() && store.loss_of(file) == Some(Loss::SeenBefore)
}

/// Such a rule would pass to whoever gets the id.
fn check_no_rule_names_an_id(moves: &[Move]) -> Result<()> {
    let granting_files = GrantingFiles::read();
    for Move { from, name, .. } in
        moves.iter().filter(|one| one.scope == Scope::Everything && one.rival.is_some())
    {
        if let Some(file) = granting_files.naming(&format!("#{from}")).next() {
            let (file, name) = (file.display(), ids::described(name));
            return Err(Error::invalid(format_args!("{file} names {name} as #{from}; remove that first")));
        }
    }
    Ok(())
}

/// Any step of its path may be a user's, so it must hold no link.
fn real_directory(path: &Path) -> Result<PathBuf> {
    let real = fs::canonicalize(path).map_err(|cause| Error::io("examine", path, cause))?;
    if std::path::absolute(path).is_ok_and(|given| given == real) {
        return Ok(real);
    }
    Err(Error::invalid(format_args!(
        "{} leads to {}; give that, if you mean it",
        path.display(),
        real.display()
    )))
}
