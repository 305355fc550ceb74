//! Following Linux's routes: by its notifications, and by a dump whenever those cannot be trusted.
//!
//! Notifications can be lost, and some changes bring none: IPv4 routes vanish in silence with their
//! link, their last address or their nexthop object. So after any such event the whole table is
//! dumped, each route that is seen is marked, and the rest are swept away.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use laneway_config::Linux;
use laneway_lab::report::FollowerStatus;
use laneway_packet::{Mac, ip};
use rustix::io::Errno;
use rustix::net::RecvFlags;

use super::message::{Message, Path, Route};
use super::mirror::{Mirror, Origin};
use super::namespace::Namespace;
use super::netlink::{self, Malformed, Socket};
use super::taps::{NewTaps, Taps};
use super::{Result, requests};
use crate::route::{Interface, Prefix, RouteSet, Target, Topology};

/// Links, IPv4's addresses and routes, IPv6's, and nexthop objects.
const GROUPS: [u32; 6] = [1, 5, 7, 9, 11, 32];
const NOTIFICATIONS_A_STEP: usize = 1000;
/// What to ask for each route, so that the socket holds a burst of them. Linux doubles it.
const BUFFER_A_ROUTE: usize = 512;
/// How often to dump a table that changes meanwhile, for IPv4 and for IPv6. Such a dump can skip
/// routes and does not say so; IPv6's finds its place again by counting, and so skips more.
const MOST_DUMPS: [u8; 2] = [2, 4];
/// Between dumps that make up for a failure, or that fetch routes for which there was no room.
const RETRY_AFTER: Duration = Duration::from_secs(3);

/// A dump in progress, of one IP version.
#[derive(Clone, Copy, Default)]
struct Dump {
    v6: bool,
    /// How many came before it.
    repeats: u8,
    /// Whether the table has changed since it began.
    is_disturbed: bool,
    has_ended: bool,
}

/// Keeps the taps as they should be, and a copy of Linux's routes as they are.
pub struct Follower {
    table: u32,
    notifications: Socket,
    dumps: Socket,
    taps: Taps,
    mirror: Mirror,
    /// In order. For these prefixes the configuration's route wins.
    configured: Vec<Prefix>,
    /// Prefixes that the forwarding table had no room for, and when to try them again.
    unplaced: Option<(Instant, HashSet<Prefix>)>,
    dump: Option<Dump>,
    needs_survey: bool,
    needs_dump: bool,
    /// When to dump again, whatever happens meanwhile.
    retry_at: Option<Instant>,
    status: FollowerStatus,
}

impl Follower {
    /// Makes the taps. `macs` and `carriers` are the ports'.
    pub fn new(
        settings: &Linux,
        topology: &Arc<Topology>,
        macs: Vec<Mac>,
        carriers: Vec<bool>,
    ) -> Result<Self> {
        let namespace = Namespace::open(settings)?;
        let (notifications, dumps, requests) = namespace
            .enter(|| Ok((Socket::open(&GROUPS)?, Socket::open(&[])?, Socket::open(&[])?)))?;
        let mut follower = Self {
            table: settings.table,
            notifications,
            dumps,
            taps: Taps::new(namespace, requests, macs, carriers),
            mirror: Mirror::default(),
            configured: Vec::new(),
            unplaced: None,
            dump: None,
            needs_survey: false,
            needs_dump: true,
            retry_at: None,
            status: FollowerStatus::default(),
        };
        follower.configure(settings, topology, follower.prepare(topology)?);
        follower.survey()?;
        Ok(follower)
    }

    /// It can be read when Linux has news.
    pub fn doorbell(&self) -> io::Result<OwnedFd> {
        self.notifications.as_fd().try_clone_to_owned()
    }

    /// The part of a reload that can fail.
    pub fn prepare(&self, topology: &Topology) -> Result<NewTaps> {
        self.taps.prepare(topology)
    }

    pub fn configure(&mut self, settings: &Linux, topology: &Arc<Topology>, taps: NewTaps) {
        self.taps.configure(topology.clone(), taps);
        self.configured = RouteSet::new(topology).iter().map(|(to, _)| to).collect();
        self.mirror.max_routes = settings.max_routes;
        let buffer = (settings.max_routes * BUFFER_A_ROUTE).clamp(1 << 20, 64 << 20);
        if let Err(error) = self.notifications.set_buffer(buffer) {
            log::warn!("the netlink socket keeps its small buffer: {error}");
        }
        self.survey_or_retry();
    }

    pub fn set_carriers(&mut self, carriers: Vec<bool>) {
        self.taps.carriers = carriers;
        self.survey_or_retry();
    }

    pub fn status(&self) -> FollowerStatus {
        let is_waiting =
            self.needs_dump || self.needs_survey || self.dump.is_some() || self.unplaced.is_some();
        FollowerStatus {
            routes: self.mirror.count() as u64,
            in_step: !is_waiting && self.retry_at.is_none() && self.mirror.changed.is_empty(),
            is_full: self.mirror.refused > 0,
            ..self.status
        }
    }

    /// The taps' files, if they have changed since the last call.
    pub fn take_devices(&mut self) -> Option<Vec<(Interface, Arc<OwnedFd>)>> {
        std::mem::take(&mut self.taps.have_changed).then(|| self.taps.devices().collect())
    }

    /// Linux's route for just this prefix, whether or not the configuration has one.
    pub fn route(&self, to: Prefix) -> Option<(Target<'_>, Origin)> {
        self.mirror.best(to)
    }

    pub fn is_configured(&self, to: Prefix) -> bool {
        self.configured.binary_search(&to).is_ok()
    }

    /// Gives `set` up to `most` changes for the forwarding table. Returns whether there are more.
    pub fn take_changes(
        &mut self,
        most: usize,
        mut set: impl FnMut(Prefix, Option<Target>) -> bool,
    ) -> bool {
        if let Some((_, prefixes)) = self.unplaced.take_if(|(at, _)| Instant::now() >= *at) {
            self.mirror.changed.extend(prefixes);
        }
        for _ in 0..most {
            let Some(to) = self.mirror.changed.pop_front() else { break };
            if !self.is_configured(to) && !set(to, self.route(to).map(|(target, _)| target)) {
                // Its old next hop would be wrong.
                set(to, None);
                self.unplaced
                    .get_or_insert_with(|| (Instant::now() + RETRY_AFTER, HashSet::default()))
                    .1
                    .insert(to);
                self.note_unusable(format_args!(
                    "the forwarding table has no room for {}",
                    IpNet::from(to)
                ));
            }
        }
        if self.mirror.changed.is_empty() {
            self.mirror.changed.shrink_to(NOTIFICATIONS_A_STEP);
        }
        !self.mirror.changed.is_empty()
    }

    /// Does a few milliseconds' work at most, as a rule. Returns whether there is more to do at once.
    pub fn step(&mut self) -> bool {
        let was_full = self.status().is_full;
        let (notifications, is_drained) = self.read_notifications();
        let may_advance = is_drained && self.dump.is_none_or(|dump| dump.has_ended);
        // Linux wrote the next part of the dump when the last was read, so it is the older news.
        self.read_dump();
        notifications.into_iter().for_each(|message| self.hear(message));
        if self.retry_at.take_if(|at| Instant::now() >= *at).is_some() {
            self.distrust();
        }
        if self.needs_survey {
            self.survey_or_retry();
        }
        // Notifications from before a loss must all be taken on before the dump that makes up for it.
        if may_advance && let Err(error) = self.advance_dump() {
            self.fail(&error);
        }
        self.mirror.refresh();
        self.watch_room(was_full);
        !is_drained || self.dump.is_some()
    }

    /// Also returns whether there are no more.
    fn read_notifications(&mut self) -> (Vec<std::result::Result<Message, Malformed>>, bool) {
        let mut messages = Vec::new();
        for _ in 0..NOTIFICATIONS_A_STEP {
            match self.notifications.receive(RecvFlags::DONTWAIT) {
                Ok(datagram) => {
                    messages.extend(
                        netlink::messages(datagram).map(|raw| raw.and_then(Message::parse)),
                    );
                }
                Err(Errno::NOBUFS) => {
                    log::warn!(
                        "Linux's routes changed faster than they were read; the whole table is read again"
                    );
                    self.status.overruns += 1;
                    self.distrust();
                }
                Err(_) => return (messages, true),
            }
        }
        (messages, false)
    }

    /// Something may have changed with no message.
    fn distrust(&mut self) {
        (self.needs_survey, self.needs_dump) = (true, true);
        self.dump.iter_mut().for_each(|dump| dump.is_disturbed = true);
    }

    fn hear(&mut self, message: std::result::Result<Message, Malformed>) {
        match message {
            Ok(Message::Route(change, route)) => {
                for dump in self.dump.iter_mut().filter(|dump| dump.v6 == route.to.addr().is_ipv6())
                {
                    dump.is_disturbed |= [self.table, Linux::LOCAL_TABLE].contains(&route.table);
                }
                if self.follows(&route) {
                    self.needs_dump |= self.mirror.apply(change, route).is_err();
                }
            }
            Ok(Message::Object(id, path)) => {
                if path.is_none() && self.mirror.paths.is_object_used(id) {
                    self.distrust();
                }
                self.mirror.paths.set_object(id, path);
            }
            Ok(Message::Link(link))
                if link.is_up && link.has_carrier && !self.taps.has_index(link.index) => {}
            Ok(Message::Link(_) | Message::LinkRemoved | Message::AddressRemoved) => {
                self.distrust()
            }
            Ok(Message::Address(..) | Message::Other) => {}
            Err(Malformed) => {
                self.note_unreadable();
                self.retry_at.get_or_insert(Instant::now() + RETRY_AFTER);
            }
        }
    }

    /// Whether `route` belongs in the copy.
    fn follows(&mut self, route: &Route) -> bool {
        let to = route.to.addr();
        if ![self.table, Linux::LOCAL_TABLE].contains(&route.table)
            || route.protocol == requests::OWN_PROTOCOL
            || to.is_loopback()
            || to.is_multicast()
            || ip::is_link_local(to)
        {
            return false;
        }
        if route.is_conditional {
            self.note_unusable(format_args!(
                "Linux's route to {} depends on a packet's source or TOS",
                route.to
            ));
        } else if matches!(&route.path, Path::Hops(hops) if hops.iter().any(|hop| hop.encapsulates))
        {
            self.note_unusable(format_args!(
                "Linux's route to {} needs a label or a tunnel",
                route.to
            ));
        }
        !route.is_conditional
    }

    fn note_unreadable(&mut self) {
        self.note_unusable(format_args!("a message from Linux cannot be read"));
    }

    fn note_unusable(&mut self, what: std::fmt::Arguments) {
        self.status.unusable += 1;
        // Ever more rarely, since there may be a million.
        if self.status.unusable <= 8 || self.status.unusable.is_power_of_two() {
            log::warn!(
                "{what}, so it is left out; that has happened {} times",
                self.status.unusable
            );
        }
    }

    /// Reads all but the routes afresh, and puts the taps right.
    fn survey(&mut self) -> io::Result<()> {
        self.needs_survey = false;
        self.taps.socket.ask(&requests::barrier())?;
        let (taps, mut objects) = (self.taps.reconcile(self.table)?, HashMap::default());
        let dumped = self.taps.socket.dump(&requests::all_objects(), |raw| {
            if let Ok(Message::Object(id, Some(path))) = raw.and_then(Message::parse) {
                objects.insert(id, path);
            }
        });
        // Linux has had nexthop objects since 5.3.
        let dumped = dumped.or_else(|error| {
            if error.kind() == io::ErrorKind::Unsupported { Ok(()) } else { Err(error) }
        });
        self.mirror.paths.set_all(taps, dumped.is_ok().then_some(objects));
        self.mirror.refresh();
        dumped
    }

    fn survey_or_retry(&mut self) {
        if let Err(error) = self.survey() {
            self.fail(&error);
        }
    }

    fn fail(&mut self, error: &io::Error) {
        log::warn!(
            "cannot read Linux's tables: {error}; the routes stay as they are until the next try"
        );
        self.retry_at = Some(Instant::now() + RETRY_AFTER);
    }

    fn read_dump(&mut self) {
        if self.dump.is_none_or(|dump| dump.has_ended) {
            return;
        }
        let mut messages = Vec::new();
        let ending = self.dumps.read_answer(|raw| messages.push(raw.and_then(Message::parse)));
        for message in messages {
            match message {
                Ok(Message::Route(_, route)) if self.follows(&route) => {
                    self.mirror.apply_dumped(route)
                }
                Ok(_) => {}
                Err(Malformed) => self.note_unreadable(),
            }
        }
        match ending {
            None => {}
            Some(Ok(())) => self.dump.iter_mut().for_each(|dump| dump.has_ended = true),
            // Sweeping after half a dump would remove good routes.
            Some(Err(error)) => {
                self.dump = None;
                self.fail(&error);
            }
        }
    }

    /// Begins the next dump that is needed, after sweeping for the last.
    fn advance_dump(&mut self) -> io::Result<()> {
        let next = match self.dump.take() {
            Some(Dump { v6, repeats, is_disturbed: true, .. })
                if repeats + 1 < MOST_DUMPS[usize::from(v6)] =>
            {
                Dump { v6, repeats: repeats + 1, ..Dump::default() }
            }
            Some(last @ Dump { v6: false, .. }) => {
                self.sweep_after(last);
                Dump { v6: true, ..Dump::default() }
            }
            last => {
                last.into_iter().for_each(|last| self.sweep_after(last));
                if !std::mem::take(&mut self.needs_dump) {
                    return Ok(());
                }
                self.survey()?;
                self.mirror.begin_marking();
                self.status.dumps += 1;
                Dump::default()
            }
        };
        self.dumps.begin_dump(&requests::all_routes(next.v6))?;
        self.mirror.begin_dump();
        self.dump = Some(next);
        Ok(())
    }

    fn sweep_after(&mut self, last: Dump) {
        // Every dump may have skipped a route that is still there. Another would bring it back.
        if self.mirror.sweep(last.v6) > 0 && last.is_disturbed {
            self.retry_at.get_or_insert(Instant::now() + RETRY_AFTER);
        }
    }

    fn watch_room(&mut self, was_full: bool) {
        let most = self.mirror.max_routes;
        if !self.status().is_full {
            return;
        } else if !was_full {
            log::warn!(
                "Linux has more than {most} routes, so the newest are left out; filter them in the \
                 routing daemon, or raise `linux.max_routes` and reload"
            );
        }
        if self.mirror.count() < most && self.dump.is_none() {
            self.retry_at.get_or_insert(Instant::now() + RETRY_AFTER);
        }
    }
}
