//! The clients' evaluation keys: how they come in, and the bounds on how many are in memory.

use std::io::{self, Read};
use std::sync::Arc;

use chet_runtime::{EvalKeys, Progress, Server};
use hyper::body::{Buf, Bytes};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};

use super::body::Body;
use super::cache::Cache;
use super::reply::{Outcome, Reply};
use super::work::apart;
use super::{KeyFolder, Log};

const MOST_SETS_BY_DEFAULT: usize = 32;
/// The default cache takes this part of the free memory. With as many sets again on their way in, that is half.
const MEMORY_SHARE: usize = 4;
const UPLOAD_THREADS: usize = 4;
/// The pieces of an upload that may wait for the thread that reads them.
const PIECES_AHEAD: usize = 8;

struct KeySet {
    keys: EvalKeys,
    _room: OwnedSemaphorePermit,
}

/// Keys that stay in memory for as long as this is held.
pub(super) struct Lease {
    set: Arc<KeySet>,
    /// Keys for which the cache had no room go on counting as an upload.
    upload: Option<OwnedSemaphorePermit>,
}

impl Lease {
    pub fn keys(&self) -> &EvalKeys {
        &self.set.keys
    }

    pub fn is_cached(&self) -> bool {
        self.upload.is_none()
    }
}

/// The right to read one more set of keys.
struct Admission {
    upload: OwnedSemaphorePermit,
    room: OwnedSemaphorePermit,
    /// In the shared pool, each small piece of this work could wait for a whole evaluation.
    threads: rayon::ThreadPool,
}

pub(super) struct KeyStore {
    server: Arc<Server>,
    cache: Cache<KeySet>,
    /// One permit for each set that is in memory but not in the cache.
    uploads: Arc<Semaphore>,
    /// One permit for each set that fits the memory.
    room: Arc<Semaphore>,
    folder: Option<KeyFolder>,
    /// Requests that need the same file take turns, so that the first reads it for all.
    restoring: Mutex<()>,
    log: Log,
}

impl KeyStore {
    /// `wanted` is the size of the cache, if the user has chosen one.
    pub fn new(server: Arc<Server>, wanted: Option<usize>, folder: Option<KeyFolder>, log: Log) -> Self {
        let room = server.room_for_keys().clamp(1, Semaphore::MAX_PERMITS as u64) as usize;
        let sets = wanted.unwrap_or((room / MEMORY_SHARE).clamp(1, MOST_SETS_BY_DEFAULT));
        if sets > room {
            log(&format!("warning: --key-cache is {sets}, but only {room} sets of keys fit the memory"));
        }
        Self {
            server,
            cache: Cache::new(sets),
            uploads: Arc::new(Semaphore::new(sets)),
            room: Arc::new(Semaphore::new(room)),
            folder,
            restoring: Mutex::default(),
            log,
        }
    }

    pub fn cached(&self) -> usize {
        self.cache.len()
    }

    fn admit(&self) -> Outcome<Admission> {
        let upload = self.uploads.clone().try_acquire_owned();
        let upload = upload.map_err(|_| Reply::unavailable("too many keys are being uploaded"))?;
        let room = loop {
            match self.room.clone().try_acquire_owned() {
                Ok(room) => break room,
                Err(_) if self.cache.shrink() => {}
                Err(_) => return Err(Reply::unavailable("the memory is full of keys that are in use")),
            }
        };
        let threads = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads().min(UPLOAD_THREADS));
        let threads = threads.build().map_err(|_| Reply::unavailable("the server is out of threads"))?;
        Ok(Admission { upload, room, threads })
    }

    fn read(&self, admission: Admission, input: impl Read + Send, progress: &Progress) -> chet_ir::Result<Lease> {
        let keys = admission.threads.install(|| self.server.read_eval_keys(input, progress))?;
        Ok(match self.cache.insert(keys.name(), KeySet { keys, _room: admission.room }) {
            Ok(set) => Lease { set, upload: None },
            Err(set) => Lease { set: Arc::new(set), upload: Some(admission.upload) },
        })
    }

    fn read_and_keep(&self, admission: Admission, input: Pieces, progress: &Progress) -> chet_ir::Result<Lease> {
        let Some(folder) = &self.folder else { return self.read(admission, input, progress) };
        let mut input = folder.copying(input);
        let lease = self.read(admission, &mut input, progress)?;
        if let Err(why) = folder.keep(input, &lease.keys().name()) {
            (self.log)(&format!("warning: these keys will not outlast a restart, as they cannot be stored: {why}"));
        }
        Ok(lease)
    }

    /// Reads keys from the start of the body, as they come. The file is never in memory whole.
    pub async fn upload(self: &Arc<Self>, body: &mut Body) -> Outcome<Lease> {
        let admission = self.admit()?;
        let store = self.clone();
        let (sender, receiver) = mpsc::channel(PIECES_AHEAD);
        let pieces = Pieces { receiver, current: Bytes::new() };
        let read = apart(move |progress| store.read_and_keep(admission, pieces, &progress));
        let (sent, lease) = tokio::join!(pass_on(body, self.server.sizes().eval_keys, sender), read);
        sent.and(lease)?.map_err(|error| Reply::bad_request(&error))
    }

    /// The keys of this name, from the cache or else from the folder.
    pub async fn find(self: &Arc<Self>, name: &str) -> Outcome<Option<Lease>> {
        let cached = || self.cache.get(name).map(|set| Lease { set, upload: None });
        if let Some(lease) = cached() {
            return Ok(Some(lease));
        }
        let Some(file) = self.folder.as_ref().and_then(|folder| folder.find(name)) else { return Ok(None) };
        let _turn = self.restoring.lock().await;
        if let Some(lease) = cached() {
            return Ok(Some(lease));
        }
        let admission = self.admit()?;
        let store = self.clone();
        let restored = apart(move |progress| store.read(admission, file, &progress)).await?;
        if let Err(error) = &restored {
            (self.log)(&format!("warning: the stored keys {name} must be sent again: {}", error.message()));
        }
        Ok(restored.ok().filter(|lease| lease.keys().name() == name))
    }

    /// Keeps these keys in the folder for longer. It may wait for the disk.
    pub fn mark_used(&self, lease: &Lease) {
        self.folder.iter().for_each(|folder| folder.mark_used(&lease.keys().name()));
    }
}

/// Sends up to `bytes` of the body, or until the receiver has seen enough to refuse it.
async fn pass_on(body: &mut Body, mut bytes: u64, sender: mpsc::Sender<Bytes>) -> Outcome<()> {
    while bytes > 0 {
        let piece = tokio::select! {
            piece = body.next(bytes) => piece?,
            () = sender.closed() => None,
        };
        let Some(piece) = piece else { break };
        bytes -= piece.len() as u64;
        if sender.send(piece).await.is_err() {
            break;
        }
    }
    Ok(())
}

/// Reads what [`pass_on`] sends.
struct Pieces {
    receiver: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() {
            self.current = self.receiver.blocking_recv().unwrap_or_default();
        }
        (&mut self.current).reader().read(buffer)
    }
}
